"""The example programs on their own. No camera is at hand, so the headers judge the layouts."""

import ctypes
import errno
import itertools
import json
import os
import runpy
import subprocess
import sys
from ctypes import c_int32, c_int64, c_uint32, c_ulong
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.processes import system_program

EXAMPLES = Path(__file__).parents[1] / "examples"
motion = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "motion.py")))


def samples(program, count, folder, **settings):
    env = {
        "VSN_SETTINGS": json.dumps({"period_s": 0.01, "camera": str(folder / "none")} | settings),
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


def test_motion_without_a_camera(tmp_path):
    assert [each["motion"] > 0 for each in samples("motion.py", 2, tmp_path)] == [False, True]
    frames = tmp_path / "frames.pgm"
    frames.write_bytes(b"P5\n# dark\n2 1\n255\n\n\nP5 2 1 255\n\n\xd2")
    taken = samples("motion.py", 3, tmp_path, frames=str(frames))
    assert [(each["brightness"], each["motion"]) for each in taken] == [
        (10, 0),
        (110, 0.5),
        (10, 0.5),
    ]


def test_motion_reads_a_camera_whose_kernel_knows_only_32_bit_time(tmp_path, mocker):
    page = os.sysconf("SC_PAGESIZE")
    device = tmp_path / "video"
    device.write_bytes(bytes(page) + b"1u2v--3u4v--".ljust(page))
    queued = []

    def driver(_camera, code, argument):
        match code & 0xFF:
            case motion.S_FMT:
                argument.width, argument.height, argument.bytesperline = 2, 2, 6
            case motion.QUERYBUF if ctypes.sizeof(argument.timestamp) > 8:
                raise OSError(errno.ENOTTY, "unknown")
            case motion.QUERYBUF:
                argument.length, argument.offset = 12, argument.index * page
            case motion.QBUF:
                assert argument.index not in queued
                queued.append(argument.index)
            case motion.DQBUF:
                argument.index, argument.bytesused = queued.pop(0), 12

    mocker.patch("fcntl.ioctl", driver)
    assert list(itertools.islice(motion.camera_frames(str(device)), 2)) == [(2, 2, b"1234")] * 2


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
    form, buffer = motion.v4l2_format(pointer), motion.v4l2_buffer(time_t, pointer)
    facts = {
        "V4L2_PIX_FMT_YUYV": motion.YUYV,
        "V4L2_BUF_TYPE_VIDEO_CAPTURE": motion.VIDEO_CAPTURE,
        "V4L2_MEMORY_MMAP": motion.MEMORY_MMAP,
        "V4L2_FIELD_NONE": motion.FIELD_NONE,
        "V4L2_BUF_FLAG_ERROR": motion.FLAG_ERROR,
        "offsetof(struct v4l2_buffer, m.offset)": buffer.offset.offset,
    }
    for name in ("index", "type", "bytesused", "flags", "memory", "length"):
        facts[f"offsetof(struct v4l2_buffer, {name})"] = getattr(buffer, name).offset
    for name in ("width", "height", "pixelformat", "field", "bytesperline"):
        facts[f"offsetof(struct v4l2_format, fmt.pix.{name})"] = getattr(form, name).offset
    arguments = {"S_FMT": form, "REQBUFS": motion.v4l2_requestbuffers, "STREAMON": c_int32}
    for name, kind in (arguments | dict.fromkeys(["QUERYBUF", "QBUF", "DQBUF"], buffer)).items():
        facts[f"VIDIOC_{name}"] = motion.ioctl_code(getattr(motion, name), ctypes.sizeof(kind))
    source = "#include <stddef.h>\n#include <linux/videodev2.h>\n" + "".join(
        f'_Static_assert({name} == {value}u, "{name}");\n' for name, value in facts.items()
    )
    command = [system_program(compiler), *flags, "-fsyntax-only", "-xc", "-"]
    result = subprocess.run(command, input=source, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
