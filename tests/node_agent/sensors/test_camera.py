"""No camera is at hand, so the kernel's headers judge the layouts, and a mock driver the rest."""

import ctypes
import errno
import io
import subprocess
from ctypes import c_int32, c_int64, c_uint32, c_ulong
from pathlib import Path

import pytest
from PIL import Image

from firmware_stubs.sysfs import SysfsTree
from node_agent.sensors import v4l2
from node_agent.sensors.camera import Camera
from node_agent.sensors.config import SensorConfig
from node_agent.sensors.mjpeg import as_jpeg
from tests.support.processes import system_program
from tests.support.webcam import MJPEG_ONLY, USUAL, YUYV_ONLY, Webcam, jpeg, mjpeg, scene


@pytest.fixture
def driver(tmp_path, mocker):
    mocker.patch("node_agent.sensors.camera.MIN_SETTLING_S", 0)
    mocker.patch("node_agent.sensors.camera.MAX_SETTLING_S", 60)
    return mocker.patch("fcntl.ioctl", Webcam(SysfsTree(tmp_path).webcam(2)))


@pytest.fixture
def camera(tmp_path, driver):
    camera = Camera(SensorConfig("camera"), tmp_path)
    yield camera
    camera.close()
    assert driver.device not in [path.resolve() for path in Path("/proc/self/fd").iterdir()]


def test_the_only_camera_is_found_and_stays_open(camera, driver):
    pictures = [camera.read() for _ in range(2)]
    assert [(each.width, each.height, each.pixels) for each in pictures] == [(2, 2, b"1234")] * 2
    assert len(driver.started) == 1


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
    assert (camera.read().pixels, len(driver.started)) == (b"1234", 2)


@pytest.mark.parametrize(
    ("key", "value", "told"),
    [("pixelformat", 1, "neither YUYV nor MJPEG"), ("frames", [b"short"], "damaged frames")],
)
def test_a_camera_that_gives_no_picture_says_why(camera, driver, key, value, told):
    setattr(driver, key, value)
    with pytest.raises(OSError, match=f"video2: .*{told}"):
        camera.read()


FAST_ONLY = {(each, 640, 480): (30,) for each in (v4l2.YUYV, v4l2.MJPEG)}


@pytest.mark.parametrize(
    ("modes", "size", "started"),
    [
        (USUAL, None, (v4l2.YUYV, 160, 120, 30)),
        (USUAL, (320, 240), (v4l2.YUYV, 320, 240, 30)),
        (USUAL, (400, 300), (v4l2.MJPEG, 640, 480, 30)),
        (USUAL, (1920, 1080), (v4l2.MJPEG, 1280, 720, 10)),
        (YUYV_ONLY, (640, 480), (v4l2.YUYV, 640, 480, 5)),
        (YUYV_ONLY | {(v4l2.YUYV, 1280, 720): (10,)}, (1280, 720), (v4l2.YUYV, 640, 480, 5)),
        (MJPEG_ONLY, None, (v4l2.MJPEG, 160, 120, 30)),
        (FAST_ONLY, None, (v4l2.MJPEG, 640, 480, 30)),
        ({(v4l2.YUYV, 640, 480): (60, 30)}, None, (v4l2.YUYV, 640, 480, 30)),
    ],
)
def test_the_mode_is_the_smallest_that_serves_and_that_the_usb_carries(
    camera, driver, modes, size, started
):
    driver.modes, driver.frames = modes, []
    camera.read(size)
    assert driver.started == [started]


def test_sizes_of_one_mode_share_its_stream_and_others_take_turns(camera, driver):
    driver.modes, driver.frames = USUAL, []
    widths = [camera.read(size).width for size in [(640, 480), (600, 400), None, (160, 120)]]
    assert (widths, len(driver.started)) == ([640, 640, 160, 160], 2)


def test_an_mjpeg_frame_gets_the_tables_that_libjpeg_has_and_loses_its_padding():
    image = scene(64, 48)
    whole, completed = jpeg(image), as_jpeg(mjpeg(image), 64, 48)
    tables = whole[whole.index(b"\xff\xc4") : whole.index(b"\xff\xda")].split(b"\xff\xc4")[1:]
    assert b"\xff\xc4\x01\xa2" + b"".join(each[2:] for each in tables) in completed
    assert Image.open(io.BytesIO(completed)).tobytes() == Image.open(io.BytesIO(whole)).tobytes()
    assert as_jpeg(whole + bytes(9), 64, 48) == whole


def test_a_damaged_mjpeg_frame_is_passed_over(camera, driver):
    good = jpeg(scene(160, 120))
    assert not any(as_jpeg(good[:length], 160, 120) for length in range(len(good)))
    driver.modes = MJPEG_ONLY
    for damaged in (good[:-50], good[50:], good[:-50] + good, jpeg(scene(16, 12)), b""):
        driver.frames = [damaged] * 4 + [good]
        assert camera.read().data == good
    driver.frames = [good[:-50]]
    with pytest.raises(OSError, match="5 damaged frames in a row"):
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
        "V4L2_PIX_FMT_MJPEG": v4l2.MJPEG,
        "V4L2_PIX_FMT_JPEG": v4l2.JPEG,
        "V4L2_FRMSIZE_TYPE_DISCRETE": v4l2.DISCRETE,
        "V4L2_FRMIVAL_TYPE_DISCRETE": v4l2.DISCRETE,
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
    for call, structure, fields in [
        ("S_PARM", "v4l2_streamparm", "type parm.capture.timeperframe.numerator"),
        ("S_PARM", "v4l2_streamparm", "parm.capture.timeperframe.denominator"),
        ("ENUM_FRAMESIZES", "v4l2_frmsizeenum", "index pixel_format type"),
        ("ENUM_FRAMESIZES", "v4l2_frmsizeenum", "discrete.width discrete.height"),
        ("ENUM_FRAMEINTERVALS", "v4l2_frmivalenum", "index pixel_format width height type"),
        ("ENUM_FRAMEINTERVALS", "v4l2_frmivalenum", "discrete.numerator discrete.denominator"),
        ("ENUM_FRAMEINTERVALS", "v4l2_frmivalenum", "stepwise.max.numerator"),
        ("ENUM_FRAMEINTERVALS", "v4l2_frmivalenum", "stepwise.max.denominator"),
    ]:
        arguments[call] = getattr(v4l2, structure)
        for path in fields.split():
            ours = getattr(arguments[call], path.replace("max.", "max_").rpartition(".")[2])
            facts[f"offsetof(struct {structure}, {path})"] = ours.offset
    for name, kind in (arguments | dict.fromkeys(["QUERYBUF", "QBUF", "DQBUF"], buffer)).items():
        facts[f"VIDIOC_{name}"] = v4l2.ioctl_code(getattr(v4l2, name), ctypes.sizeof(kind))
    source = "#include <stddef.h>\n#include <linux/videodev2.h>\n" + "".join(
        f'_Static_assert({name} == {value}u, "{name}");\n' for name, value in facts.items()
    )
    command = [system_program(compiler), *flags, "-fsyntax-only", "-xc", "-"]
    result = subprocess.run(command, input=source, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
