"""The structures and calls of linux/videodev2.h that are needed to capture."""

import ctypes
import errno
import fcntl
from ctypes import c_int32, c_int64, c_uint32, c_ulong
from typing import Any

S_FMT, REQBUFS, QUERYBUF, QBUF, DQBUF, STREAMON = 5, 8, 9, 15, 17, 18
S_PARM, ENUM_FRAMESIZES, ENUM_FRAMEINTERVALS = 22, 74, 75
VIDEO_CAPTURE, MEMORY_MMAP, FIELD_NONE, FLAG_ERROR, DISCRETE = 1, 1, 1, 0x40, 1
YUYV, MJPEG, JPEG = (int.from_bytes(code, "little") for code in (b"YUYV", b"MJPG", b"JPEG"))
UNSUPPORTED = (errno.ENOTTY, errno.EINVAL)
_MAX_LISTED = 256


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


def _words(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), c_uint32)


def v4l2_format(pointer: Any = c_ulong) -> Any:
    """struct v4l2_format, whose union of 200 bytes has the alignment of a pointer."""
    pix = _words("width height pixelformat field bytesperline")
    return _structure(type=c_uint32, align=pointer * 0, **pix, rest=c_uint32 * 45)


def v4l2_buffer(time_t: Any, pointer: Any = c_ulong) -> Any:
    """struct v4l2_buffer. `offset` is in a union with pointers: the low half, if little-endian."""
    return _structure(
        **_words("index type bytesused flags field"),
        timestamp=time_t * 2,
        timecode=c_uint32 * 4,
        **_words("sequence memory"),
        offset=pointer,
        **_words("length reserved2 request_fd"),
    )


v4l2_requestbuffers = _structure(**_words("count type memory capabilities flags"))
v4l2_streamparm = _structure(
    **_words("type capability capturemode numerator denominator"), rest=c_uint32 * 46
)
v4l2_frmsizeenum = _structure(**_words("index pixel_format type width height"), rest=c_uint32 * 6)
v4l2_frmivalenum = _structure(
    **_words("index pixel_format width height type"),
    **_words("numerator denominator max_numerator max_denominator"),
    rest=c_uint32 * 4,
)


def ioctl_code(number: int, size: int) -> int:
    direction = 1 if number == STREAMON else 3  # write, or write and read
    return direction << 30 | size << 16 | ord("V") << 8 | number


def call(camera: int, number: int, argument: Any) -> Any:
    fcntl.ioctl(camera, ioctl_code(number, ctypes.sizeof(argument)), argument)
    return argument


def listed(camera: int, number: int, structure: Any, **fields: int) -> list[Any]:
    """Calls one of the VIDIOC_ENUM calls with each index, until the driver knows no more."""
    found = []
    for index in range(_MAX_LISTED):
        try:
            found.append(call(camera, number, structure(index=index, **fields)))
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            break
    return found


def query_buffer(camera: int, index: int) -> Any:
    """Calls VIDIOC_QUERYBUF. A 32-bit kernel before Linux 5.6 takes only 32-bit time."""
    fields = {"index": index, "type": VIDEO_CAPTURE, "memory": MEMORY_MMAP}
    try:
        return call(camera, QUERYBUF, v4l2_buffer(c_int64)(**fields))
    except OSError as error:
        if error.errno != errno.ENOTTY:
            raise
        return call(camera, QUERYBUF, v4l2_buffer(c_int32)(**fields))
