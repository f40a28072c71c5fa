"""The example programs: one on its own, and one under an agent and on the testbed."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

from controller.inputs.files import read_request
from node_agent.programs.sandbox import Sandbox
from node_agent.programs.vsn import Picture
from tests.support.bench_node import BenchNode
from tests.support.processes import wait_for

EXAMPLES = Path(__file__).parents[1] / "examples"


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


def test_motion_sends_the_first_picture_and_then_those_that_changed(tmp_path, events):
    dark, half = Picture(2, 1, b"\n\n"), Picture(2, 1, b"\n\xd2")
    shown = itertools.chain([dark, dark], itertools.repeat(half))
    with contextlib.closing(BenchNode(tmp_path, Sandbox(), allow_unconfined=True)) as node:
        node.board.sensors["camera"] = lambda _: next(shown)
        code = (EXAMPLES / "motion.py").read_bytes()
        node.start(1, code, sensor="camera", revision=1, settings='{"period_s": 0.05}')
        node.until(lambda: len(node.values(1)) > 3 and len(node.files(1)) > 1)
    taken = [(each["brightness"], each["motion"]) for each in map(json.loads, node.values(1))]
    assert taken[:4] == [(10, 0), (10, 0), (110, 0.5), (110, 0)]
    assert node.files(1) == [("motion-000000.png", dark.png()), ("motion-000002.png", half.png())]


def test_motion_sees_something_move_on_the_default_testbed(testbed):
    assert testbed.client.submit(read_request(EXAMPLES / "motion.toml")).admitted

    def motions():
        return [json.loads(each.value)["motion"] for each in testbed.client.data("motion").samples]

    assert wait_for(lambda: any(motions()))
