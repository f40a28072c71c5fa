"""Sizes and colour as real programs get them, from a mock webcam and from a simulated one."""

import contextlib
import io
import json
import os
import socket
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from firmware_stubs.sensors import simulated_source
from firmware_stubs.sysfs import SysfsTree
from node_agent.config import BoardConfig
from node_agent.linux_board import LinuxBoard
from node_agent.programs import vsn
from node_agent.programs.sensor_channel import SensorChannel
from node_agent.sensors.config import SensorConfig
from node_agent.sensors.hub import SensorHub
from tests.support import webcam
from tests.support.bench_node import SPEC, BenchNode
from tests.support.webcam import MJPEG_ONLY, QUARTERS, USUAL, YUYV_ONLY

GREYS = [[76, 150], [29, 255]]


@pytest.fixture
def fit(tmp_path, sandbox, mocker, events):
    """Gives a node with a webcam of these modes."""
    mocker.patch("node_agent.sensors.camera.MIN_SETTLING_S", 0)
    mocker.patch("node_agent.sensors.worker.IDLE_S", 0.2)
    with contextlib.ExitStack() as stack:

        def fit(modes):
            tree = SysfsTree(tmp_path / "root")
            mocker.patch("node_agent.sensors.v4l2.fcntl").ioctl = webcam.Webcam(
                tree.webcam(0), modes
            )
            board = LinuxBoard("n", BoardConfig(sensors={"eye": SensorConfig("camera")}), tree.root)
            node = BenchNode(tmp_path, sandbox, board, allow_unconfined=True)
            return stack.enter_context(contextlib.closing(node))

        yield fit


def hub(node):
    return SensorHub("n", node.loop, node.board, None, lambda: None)


@contextlib.contextmanager
def channel(node, monkeypatch, sensor="eye"):
    """Gives a function that runs `vsn.read_sensor` on a thread, to save starting a program."""
    served = SensorChannel(node.loop, hub(node), sensor)
    with contextlib.closing(served):
        monkeypatch.setenv(vsn._CHANNEL, served.environment[vsn._CHANNEL])
        yield lambda **wish: node.loop.run_until_complete(
            node.loop.run_in_executor(None, lambda: vsn.read_sensor(**wish))
        )


def quarters(picture):
    rows, columns = ([side // 4, 3 * side // 4] for side in (picture.height, picture.width))
    return np.asarray(picture)[np.ix_(rows, columns)].astype(int)


@pytest.mark.parametrize("modes", [USUAL, YUYV_ONLY, MJPEG_ONLY], ids=["both", "yuyv", "mjpeg"])
def test_every_camera_gives_exactly_the_size_in_true_colours(fit, monkeypatch, capsys, modes):
    with channel(fit(modes), monkeypatch) as read:
        for width, height in [(640, 480), (320, 240), (101, 333)]:
            colour, grey = (read(size=(width, height), colour=each) for each in (True, False))
            assert np.asarray(colour).shape == (height, width, 3)
            assert np.asarray(grey).shape == (height, width)
            assert quarters(colour) == pytest.approx(QUARTERS, abs=4)
            assert quarters(grey) == pytest.approx(np.array(GREYS), abs=2)
        assert np.asarray(read()).shape == (120, 160)
        assert np.asarray(read(colour=True)).shape == (120, 160, 3)
    assert not capsys.readouterr().err


def test_another_shape_is_cut_from_the_middle_and_not_squeezed(node, monkeypatch):
    wide = np.zeros((40, 120), np.uint8)
    wide[10:30, 50:70] = 255
    node.board.sensors["camera"] = lambda _: vsn.Picture(120, 40, wide.tobytes())
    with channel(node, monkeypatch, "camera") as read:
        bright = np.asarray(read(size=(20, 20))) > 128
    assert (bright.sum(), bright[5:15, 5:15].all()) == (100, True)


def test_tenants_share_a_camera_and_one_that_asks_too_much_is_told(fit):
    node = fit(USUAL)
    wishes = ["", "size=(640, 480), colour=True", "size=(1600, 900)"]
    for task, wish in enumerate(wishes):
        source = f"""
            import sys, vsn
            for _ in range(3):
                print(vsn.read_sensor({wish}), "PIL" in sys.modules)
        """
        node.start(task, source, sensor="eye", revision=1, memory_kb=40_000, cpu_share=1)
    node.until(lambda: node.lines and all(len(node.values(task)) == 3 for task in range(3)))
    assert [set(node.values(task)) for task in range(3)] == [
        {"<Picture of 160 by 120> False"},
        {"<Picture of 640 by 480 in colour> True"},
        {"<Picture of 1600 by 900> True"},
    ]
    assert [(line.task, line.text) for line in node.lines if "vsn:" in line.text] == [
        (2, "vsn: the camera gives only 1280 by 720, which is enlarged to 1600 by 900")
    ]


def test_threads_of_one_program_each_get_their_own_size(node):
    source = """
        import json, threading, vsn
        def read(width):
            pictures = [vsn.read_sensor(size=(width, 300), colour=True) for _ in range(3)]
            print(json.dumps([width, *(each.width for each in pictures)]))
        for width in (400, 400, 500, 600):
            threading.Thread(target=read, args=[width]).start()
    """
    node.start(1, source, sensor="camera", memory_kb=60_000, cpu_share=1)
    node.until(lambda: len(node.values(1)) == 4 or node.errors(1))
    assert sorted(map(json.loads, node.values(1))) == [[n] * 4 for n in (400, 400, 500, 600)]


def test_without_pillow_the_default_works_and_the_rest_says_what_to_install(fit, monkeypatch):
    with channel(fit(USUAL), monkeypatch) as read:
        read(size=(640, 480))  # so that the mock has loaded all that it needs
        monkeypatch.setitem(sys.modules, "PIL.Image", None)
        assert read().png()
        for needs_it in (lambda: read(size=(640, 480)), read().jpeg):
            with pytest.raises(OSError, match=r"needs Pillow.*install python3-pil"):
                needs_it()


def test_the_sampler_sends_an_mjpeg_cameras_frames_as_whole_jpegs(fit):
    node = fit(MJPEG_ONLY)
    node.command(replace(SPEC, sensor="eye", revision=1))
    name, content = node.until(lambda: node.files(0))[0]
    assert (name.endswith(".jpg"), b"\xff\xc4" in content) == (True, True)
    assert Image.open(io.BytesIO(content)).size == (160, 120)


def test_a_copy_of_the_last_releases_module_still_reads(node):
    source = """
        import os, struct
        channel = int(os.environ["_VSN_CHANNEL"].split()[0])
        os.write(channel, b"?")
        answer = os.read(channel, 13 + 320 * 240)
        print(*struct.unpack_from("=dcHH", answer)[1:], len(answer) - 13)
    """
    node.start(1, source, sensor="camera")
    assert node.until(lambda: node.values(1)) == ["b'p' 160 120 19200"]


def test_a_program_that_takes_no_answer_or_sends_no_socket_holds_nothing_up(node, tmp_path):
    def descriptors():
        return len(os.listdir("/proc/self/fd"))  # noqa: PTH208

    before, taken = descriptors(), []
    node.board.sensors["camera"] = lambda t: taken.append(t) or simulated_source("camera", 0, 0)(t)
    served = SensorChannel(node.loop, hub(node), "camera")
    ours, theirs = socket.socketpair()
    with contextlib.closing(served), ours, theirs, (tmp_path / "file").open("w") as file:
        for enclosed in ([file], [file, file], [theirs], [theirs]):
            request = b"?" + vsn._SIZE.pack(640, 480)
            socket.send_fds(served._theirs, [request], [each.fileno() for each in enclosed])
        node.until(lambda: taken)
    assert (len(taken), descriptors() <= before) == (1, True)


def test_a_picture_becomes_a_png_or_a_jpeg_in_grey_or_colour():
    for mode in ("L", "RGB"):
        image = webcam.scene(64, 48).convert(mode)
        picture = vsn.Picture(64, 48, image.tobytes(), colour=mode == "RGB")
        assert Image.open(io.BytesIO(picture.png())).tobytes() == picture.pixels
        decoded = Image.open(io.BytesIO(picture.jpeg(90)))
        assert quarters(decoded) == pytest.approx(quarters(picture), abs=4)
        assert len(picture.jpeg(10)) < len(picture.jpeg(quality=90))
    for quality in (0, 101, 0.8, "high", True):
        with pytest.raises(ValueError, match="from 1 to 100"):
            picture.jpeg(quality)


@pytest.mark.parametrize(
    "size", [640, (640,), (0, 480), (640.5, 480), "64", (480, 640, 3), (1, 5000)]
)
def test_a_bad_size_is_named(size):
    with pytest.raises(ValueError, match=r"`size` is \(width, height\)"):
        vsn.read_sensor(size=size)


def test_a_thermometer_has_no_size(node, monkeypatch):
    with channel(node, monkeypatch, "temperature") as read, pytest.raises(OSError, match="numbers"):
        read(colour=True)


def test_a_simulated_camera_shows_one_scene_at_every_size():
    scene = simulated_source("camera", 65, 60)(3)
    large, small = np.asarray(scene((640, 480))), np.asarray(scene(None))
    assert large[2::4, 2::4] @ [0.299, 0.587, 0.114] == pytest.approx(small, abs=1)
    assert np.ptp(large, axis=2).max() > 100
