"""Which node gets which Debian packages."""

import json

import pytest

from controller.errors import InputError
from node_agent.config import read_config
from tests.controller.deployment.test_sensors import run


def test_a_node_gets_the_shared_packages_its_own_and_pillow_for_a_camera(tmp_path):
    boards = """
        packages = ["python3-numpy"]
        sensors.air.source = "camera"
        nodes.b.sensors.air.source = "w1"
        nodes.b.packages = ["libstdc++6", "python3-numpy"]
    """
    run(tmp_path, boards)
    assert json.loads((tmp_path / "out/manifest.json").read_text())["packages"] == {
        "s": ["python3-numpy"],
        "a": ["python3-numpy", "python3-pil"],
        "b": ["libstdc++6", "python3-numpy"],
    }
    read_config(tmp_path / "out/nodes/b/agent.toml")


@pytest.mark.parametrize(
    ("boards", "message"),
    [
        ('packages = "python3-numpy"', "packages: must be a list"),
        (
            'nodes.a.packages = ["numpy>=1.24"]',
            r"nodes\.a\.packages: 'numpy>=1.24' must be the name",
        ),
        ('packages = ["--purge"]', "'--purge' must be the name of a Debian package"),
        ('packages = ["cv2"]', "no package 'cv2'; did you mean 'python3-opencv'"),
        ("packages = [3]", "3 must be the name"),
        ('package = ["python3-numpy"]', "did you mean 'packages'"),
        ('[hooks]\npackages = ["python3-numpy"]', r"hooks\.packages: unknown key"),
    ],
)
def test_a_wrong_list_is_refused(tmp_path, boards, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, boards)
