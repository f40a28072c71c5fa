"""No camera is at hand, so the kernel's headers judge the layouts, and a mock driver the rest."""

import ctypes
import errno
import os
import subprocess
from ctypes import c_int32, c_int64, c_uint32, c_ulong
from pathlib import Path

import pytest

from firmware_stubs.sysfs import SysfsTree
from node_agent.sensors import v4l2
from node_agent.sensors.camera import Camera
from node_agent.sensors.config import SensorConfig
from tests.support.processes import system_program

SLOT = 16 * 65_536


class Driver:
    """Of a kernel that knows only 32-bit time. The last of its `frames` goes on for ever."""

    def __init__(self, device):
        self.device, self.size, self.pixelformat = device, (2, 2, 6), v4l2.YUYV
        self.frames, self.queued, self.starts = [b"1u2v--3u4v--"], [], 0
        os.truncate(device, 2 * SLOT)

    def __call__(self, camera, code, argument):
        match code & 0xFF:
            case v4l2.S_FMT:
                argument.width, argument.height, argument.bytesperline = self.size
                argument.pixelformat, self.queued = self.pixelformat, []
            case v4l2.QUERYBUF if ctypes.sizeof(argument.timestamp) > 8:
                raise OSError(errno.ENOTTY, "unknown")
            case v4l2.QUERYBUF:
                argument.length, argument.offset = SLOT, argument.index * SLOT
            case v4l2.STREAMON:
                self.starts += 1
            case v4l2.QBUF:
                assert argument.index not in self.queued
                self.queued.append(argument.index)
            case v4l2.DQBUF:
                frame = self.frames.pop(0) if self.frames[1:] else self.frames[0]
                if isinstance(frame, OSError):
                    raise frame
                argument.index, argument.bytesused = self.queued.pop(0), len(frame)
                os.pwrite(camera, frame, argument.index * SLOT)


@pytest.fixture
def driver(tmp_path, mocker):
    mocker.patch("node_agent.sensors.camera.MIN_SETTLING_S", 0)
    mocker.patch("node_agent.sensors.camera.MAX_SETTLING_S", 60)
    return mocker.patch("fcntl.ioctl", Driver(SysfsTree(tmp_path).webcam(2)))


@pytest.fixture
def camera(tmp_path, driver):
    camera = Camera(SensorConfig("camera"), tmp_path)
    yield camera
    camera.close()
    assert driver.device not in [path.resolve() for path in Path("/proc/self/fd").iterdir()]


def test_the_only_camera_is_found_and_stays_open(camera, driver):
    pictures = [camera.read() for _ in range(2)]
    assert [(each.width, each.height, each.pixels) for each in pictures] == [(2, 2, b"1234")] * 2
    assert driver.starts == 1


@pytest.mark.parametrize("device", ["1-1:1.0", "/dev/video2"])
def test_one_of_two_cameras_is_named_by_its_port_or_its_path(tmp_path, driver, device):
    SysfsTree(tmp_path).webcam(0, port="1-2")
    camera = Camera(SensorConfig("camera", device), tmp_path)
    assert camera.read().pixels == b"1234"
    camera.close()


def test_the_first_picture_waits_for_the_exposure(camera, driver):
    driver.frames = [bytes([level]) * 12 for level in range(0, 130, 10)]
    assert camera.read().pixels == bytes([120] * 4)


def test_a_large_frame_is_thinned_out(camera, driver):
    driver.size, driver.frames = (640, 480, 0), [b"aubv" * 320 * 480]
    picture = camera.read()
    assert (picture.width, picture.height, set(picture.pixels)) == (320, 240, {ord("a")})


def test_a_camera_that_was_plugged_in_again_is_opened_again(camera, driver):
    camera.read()
    driver.frames.insert(0, OSError(errno.ENODEV, "No such device"))
    assert (camera.read().pixels, driver.starts) == (b"1234", 2)


@pytest.mark.parametrize(
    ("key", "value", "told"),
    [("pixelformat", 1, "neither YUYV nor MJPEG"), ("frames", [b"short"], "damaged frames")],
)
def test_a_camera_that_gives_no_picture_says_why(camera, driver, key, value, told):
    setattr(driver, key, value)
    with pytest.raises(OSError, match=f"video2: .*{told}"):
        camera.read()


@pytest.mark.parametrize(
    ("compiler", "flags", "time_t", "pointer"),
    [
        ("gcc", [], c_int64, c_ulong),
        ("arm-linux-gnueabihf-gcc", ["-U_TIME_BITS"], c_int32, c_uint32),
        (
            "arm-linux-gnueabihf-gcc",
            ["-D_TIME_BITS=64", "-D_FILE_OFFSET_BITS=64"],
            c_int64,
            c_uint32,
        ),
    ],
)
def test_the_layouts_are_those_of_the_kernels_header(compiler, flags, time_t, pointer):
    form, buffer = v4l2.v4l2_format(pointer), v4l2.v4l2_buffer(time_t, pointer)
    facts = {
        "V4L2_PIX_FMT_YUYV": v4l2.YUYV,
        "V4L2_BUF_TYPE_VIDEO_CAPTURE": v4l2.VIDEO_CAPTURE,
        "V4L2_MEMORY_MMAP": v4l2.MEMORY_MMAP,
        "V4L2_FIELD_NONE": v4l2.FIELD_NONE,
        "V4L2_BUF_FLAG_ERROR": v4l2.FLAG_ERROR,
        "offsetof(struct v4l2_buffer, m.offset)": buffer.offset.offset,
    }
    for name in ("index", "type", "bytesused", "flags", "memory", "length"):
        facts[f"offsetof(struct v4l2_buffer, {name})"] = getattr(buffer, name).offset
    for name in ("width", "height", "pixelformat", "field", "bytesperline"):
        facts[f"offsetof(struct v4l2_format, fmt.pix.{name})"] = getattr(form, name).offset
    arguments = {"S_FMT": form, "REQBUFS": v4l2.v4l2_requestbuffers, "STREAMON": c_int32}
    for name, kind in (arguments | dict.fromkeys(["QUERYBUF", "QBUF", "DQBUF"], buffer)).items():
        facts[f"VIDIOC_{name}"] = v4l2.ioctl_code(getattr(v4l2, name), ctypes.sizeof(kind))
    source = "#include <stddef.h>\n#include <linux/videodev2.h>\n" + "".join(
        f'_Static_assert({name} == {value}u, "{name}");\n' for name, value in facts.items()
    )
    command = [system_program(compiler), *flags, "-fsyntax-only", "-xc", "-"]
    result = subprocess.run(command, input=source, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
