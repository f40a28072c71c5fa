"""`vsn-agent check` with sensors that fail now and then, lack power, or give doubtful values."""

import asyncio
import contextlib
import errno
from dataclasses import replace
from pathlib import Path

import pytest

from firmware_stubs.sysfs import SysfsTree
from node_agent.broker_address import BrokerAddress
from node_agent.check import board, power, sensors
from node_agent.config import BoardConfig, Config, ProgramsConfig
from node_agent.hooks import Hooks
from node_agent.linux_board import LinuxBoard
from node_agent.protocol.messages import Activate
from node_agent.sensors import sysfs
from node_agent.sensors.config import SensorConfig
from tests.support.kernel import Kernel
from tests.support.served_node import DEPLOY, Node, until
from tests.support.webcam import MJPEG_ONLY, Webcam


@pytest.fixture
def tree(tmp_path, mocker):
    mocker.patch.object(sensors, "PAUSE_S", 0)
    mocker.patch("node_agent.sensors.camera.MIN_SETTLING_S", 0)
    return SysfsTree(tmp_path / "root")


def check(tree, **keys):
    (finding,) = asyncio.run(sensors.check_sensors({"air": SensorConfig("iio", **keys)}, tree.root))
    return finding.verdict, finding.fact


@pytest.mark.parametrize(
    ("channel", "shown", "keys", "verdict"),
    [
        ("humidityrelative", 45_300, {}, "ok"),
        ("humidityrelative", 45.3, {}, "warn"),
        ("humidityrelative", 45.3, {"scale": 1000}, "ok"),
        ("humidityrelative", 45_300, {"scale": 0.01}, "ok"),
        ("humidityrelative", 450_000, {}, "warn"),
        ("pressure", 1013.25, {}, "warn"),
        ("temp", 21.5, {}, "warn"),
        ("temp", 0, {}, "ok"),
        ("temp", -300_000, {}, "warn"),
        ("temp", 21_500, {"offset": 273.15}, "ok"),
        ("voltage0", 0.001, {}, "ok"),
    ],
)
def test_an_unlikely_value_is_doubted(tree, channel, shown, keys, verdict):
    tree.iio(0, "chip", "2-0076", **{f"in_{channel}_input": shown})
    given, fact = check(tree, channel=channel, **keys)
    assert (given, "doubtful" in fact) == (verdict, verdict == "warn")


def test_a_dht11_may_fail_a_few_times_but_not_always(tree, mocker):
    tree.iio(0, "dht11@0", "dht11@0", in_temp_input=0)
    timeout, bad_sum = OSError(errno.ETIMEDOUT, "timed out"), OSError(errno.EIO, "I/O error")
    read = mocker.patch.object(sysfs, "read_number", side_effect=[timeout, bad_sum, 21_000.0])
    assert check(tree, channel="temp") == ("ok", "air reads 21 °C (attempt 3)")
    read.side_effect = timeout
    assert check(tree, channel="temp")[0] == "FAIL"


@pytest.mark.parametrize(("packages", "remedies"), [({}, 1), ({"PIL": "9.4.0"}, 0)])
def test_a_camera_without_pillow_gets_a_warning(tmp_path, sandbox, mocker, packages, remedies):
    mocker.patch.object(board, "Sandbox", return_value=sandbox)
    mocker.patch.dict(sandbox.packages, packages, clear=True)
    found = board._programs(ProgramsConfig(tmp_path / "cache", tmp_path / "work"), has_camera=True)
    assert [each.remedy for each in found].count("apt install python3-pil") == remedies


class SwitchedCamera:
    """A camera that shows in sysfs only between the two hooks."""

    def __init__(self, tree, mocker):
        self.root, self.log = tree.root, tree.root / "hooks.log"
        mocker.patch("node_agent.sensors.v4l2.fcntl").ioctl = Webcam(tree.webcam(0), MJPEG_ONLY)
        link = tree.root / "sys/class/video4linux"
        real = link.rename(tree.root / "sys/class/off")
        hooks = Hooks(
            activate=(("sh", "-c", f"ln -sfn {real} {link}; echo on >> {self.log}"),),
            sleep=(("sh", "-c", f"rm -f {link}; echo off >> {self.log}"),),
        )
        programs = ProgramsConfig(tree.root / "state", tree.root / "work")
        fitted = BoardConfig(
            hooks=hooks, programs=programs, sensors={"eye": SensorConfig("camera")}
        )
        self.config = Config(
            "site", "a", BrokerAddress.parse("mqtt://127.0.0.1", None, None), fitted
        )
        self.log.touch()

    def activate_with(self, *command):
        hooks = replace(self.config.board.hooks, activate=(command,))
        self.config = replace(self.config, board=replace(self.config.board, hooks=hooks))

    def check(self):
        return [f"{each.verdict} {each.fact}" for each in sensors.findings(self.config, self.root)]

    def hooks(self):
        return " ".join(self.log.read_text().split())


@pytest.fixture
def camera(tree, mocker):
    return SwitchedCamera(tree, mocker)


@pytest.fixture
def agent(camera, tmp_path, monkeypatch, mocker, events):
    """Runs a coroutine beside the camera's agent."""

    async def beside(story):
        node = Node(Kernel(camera.root, monkeypatch), mocker)
        node.config = camera.config
        async with node.running():
            await story(node)

    return lambda story: asyncio.run(beside(story))


def test_with_no_agent_the_check_switches_the_camera_on_and_off(camera):
    assert (camera.check(), camera.hooks()) == (["ok eye gives MJPEG of 160 by 120"], "on off")


def test_a_camera_that_the_hook_does_not_bring_still_fails(camera):
    camera.activate_with("true")
    (said,) = camera.check()
    assert said.startswith("FAIL eye: ")


def test_under_an_agent_that_cannot_be_asked_no_hook_runs(camera):
    Path(camera.root, power.SERVICE_CGROUP).mkdir(parents=True)
    (said,) = camera.check()
    assert (said[:4], said.endswith("it may be switched off"), camera.hooks()) == ("warn", True, "")


def test_an_idle_agent_powers_the_camera_for_the_check(camera, agent):
    async def story(node):
        assert await asyncio.to_thread(camera.check) == ["ok eye gives MJPEG of 160 by 120"]
        await until(lambda: camera.hooks() == "off on off")

    agent(story)


def test_a_lease_that_starts_during_the_check_keeps_its_power(camera, agent, mocker):
    release = mocker.spy(LinuxBoard, "hold_power")

    async def story(node):
        with contextlib.ExitStack() as stack:
            assert await asyncio.to_thread(
                stack.enter_context, power.powered(camera.config, camera.root)
            )
            assert not node.command(Activate())
            assert not node.command(DEPLOY)
        await until(lambda: release.call_count == 2)
        assert camera.hooks() == "off on"

    agent(story)


def test_an_agents_failing_hook_is_reported(camera, agent):
    async def story(node):
        said = await asyncio.to_thread(camera.check)
        assert said[0] == "FAIL the activate hook failed: false exited with status 1"

    camera.activate_with("false")
    agent(story)
