"""The example programs, on their own and on the testbed."""

import io
import itertools
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.cbook import get_sample_data
from PIL import Image

from controller.inputs.files import read_request

EXAMPLES = Path(__file__).parents[1] / "examples"
features = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "features.py")))
match = features.match


def samples(program, count, folder, **settings):
    env = {
        "VSN_SETTINGS": json.dumps({"period_s": 0.01} | settings),
        "VSN_CHECKPOINT": str(folder / "checkpoint"),
    }
    command = [sys.executable, "-IS", EXAMPLES / program]
    with subprocess.Popen(command, env=os.environ | env, stdout=subprocess.PIPE) as process:
        try:
            return [json.loads(line) for line in itertools.islice(process.stdout, count)]
        finally:
            process.kill()


def test_the_counter_goes_on_from_its_checkpoint(tmp_path):
    (tmp_path / "checkpoint").write_text("41")
    (tmp_path / "raw").write_text("100\n")
    taken = samples("counter.py", 2, tmp_path, file=str(tmp_path / "raw"), scale=0.5)
    assert taken == [{"count": 42, "value": 50}, {"count": 43, "value": 50}]


@pytest.fixture
def photo():
    with Image.open(get_sample_data("grace_hopper.jpg")) as image:
        return np.asarray(image.convert("RGB"))


def test_features_match_across_a_shifted_dimmed_and_noisy_picture(photo):
    grey = photo.mean(axis=2)
    noise = np.random.default_rng(0).normal(0, 3, (240, 320))
    here = features.find_features(grey[100:340, 100:420], 50)
    there = features.find_features(0.8 * grey[107:347, 88:408] + noise, 50)
    shifts = [(int(b["x"]) - int(a["x"]), int(b["y"]) - int(a["y"])) for a, b in match(here, there)]
    assert len(shifts) >= 30
    assert sum(abs(x - 12) <= 2 and abs(y + 7) <= 2 for x, y in shifts) >= 0.9 * len(shifts)
    assert len(match(here, features.find_features(grey[360:, :320], 50))) <= 5


def test_a_blank_wall_has_no_features_and_a_square_has_four():
    wall = np.random.default_rng(0).normal(100, 3, (240, 320))
    none = features.find_features(wall, 50)
    wall[100:140, 60:100] = 200
    four = features.find_features(wall, 50)
    assert sorted((round(x, -1), round(y, -1)) for x, y, _ in four.tolist()) == [
        (x, y) for x in (60, 100) for y in (100, 140)
    ]
    assert (len(none), match(none, four), match(four, none)) == (0, [], [])


def test_features_and_pictures_come_from_one_mocked_camera_within_the_rate(testbed, photo):
    testbed.set_sensor(None, "camera", photo[:240, 100:420])
    request = read_request(EXAMPLES / "features.toml")
    leases = {
        send: testbed.submit(
            EXAMPLES / "features.toml",
            id=send,
            settings=request.settings | {"send": send, "period_s": 0.01, "quality": 20},
        )
        for send in ("features", "picture")
    }
    sent = features.unpack(testbed.samples(leases["features"], at_least=4)[-1].value)
    jpeg = testbed.client.read_file("picture", testbed.files(leases["picture"], at_least=1)[0])
    picture = Image.open(io.BytesIO(jpeg))
    assert (len(sent), picture.size, picture.mode) == (50, (320, 240), "RGB")
    assert len(match(sent, features.find_features(np.asarray(picture.convert("L")), 50))) >= 30
    assert not any(testbed.client.lease(lease).data.losses() for lease in leases)
