"""A visual sensor: for each frame, how bright it is and how much of it has changed.

Settings: `period_s`; `camera`, a V4L2 device that gives YUYV, as USB webcams do; `frames`, a file
of binary PGM images for a node without that device. With neither, it draws a passing square.
"""

import ctypes
import errno
import fcntl
import itertools
import json
import mmap
import os
import re
import select
import time
from collections.abc import Iterator
from ctypes import c_int32, c_int64, c_uint32, c_ulong
from pathlib import Path

Frame = tuple[int, int, bytes]  # width, height, and a byte of brightness for each pixel

GRID = (32, 24)  # pixels compared
CHANGE = 24  # of 255; less is noise

# From linux/videodev2.h.
S_FMT, REQBUFS, QUERYBUF, QBUF, DQBUF, STREAMON = 5, 8, 9, 15, 17, 18
VIDEO_CAPTURE, MEMORY_MMAP, FIELD_NONE, FLAG_ERROR = 1, 1, 1, 0x40
YUYV = int.from_bytes(b"YUYV", "little")


def structure(**fields: type) -> type:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


def words(names: str) -> dict[str, type]:
    return dict.fromkeys(names.split(), c_uint32)


def v4l2_format(pointer: type = c_ulong) -> type:
    """Its union of 200 bytes is aligned as a pointer is."""
    pix = words("width height pixelformat field bytesperline")
    return structure(type=c_uint32, align=pointer * 0, **pix, rest=c_uint32 * 45)


def v4l2_buffer(time_t: type, pointer: type = c_ulong) -> type:
    """`offset` shares a union with pointers; on a little-endian CPU it is the low half."""
    return structure(
        **words("index type bytesused flags field"),
        timestamp=time_t * 2,
        timecode=c_uint32 * 4,
        **words("sequence memory"),
        offset=pointer,
        **words("length reserved2 request_fd"),
    )


v4l2_requestbuffers = structure(**words("count type memory capabilities flags"))


def ioctl_code(number: int, size: int) -> int:
    direction = 1 if number == STREAMON else 3  # write, or write and read
    return direction << 30 | size << 16 | ord("V") << 8 | number


def call(camera: int, number: int, argument):
    fcntl.ioctl(camera, ioctl_code(number, ctypes.sizeof(argument)), argument)
    return argument


def query_buffer(camera: int, index: int):
    """A 32-bit kernel takes 64-bit time since Linux 5.6, and before that only 32-bit time."""
    fields = {"index": index, "type": VIDEO_CAPTURE, "memory": MEMORY_MMAP}
    try:
        return call(camera, QUERYBUF, v4l2_buffer(c_int64)(**fields))
    except OSError as error:
        if error.errno != errno.ENOTTY:
            raise
        return call(camera, QUERYBUF, v4l2_buffer(c_int32)(**fields))


def camera_frames(device: str) -> Iterator[Frame]:
    camera = os.open(device, os.O_RDWR | os.O_NONBLOCK)
    try:
        wish = {"width": 160, "height": 120, "pixelformat": YUYV, "field": FIELD_NONE}
        given = call(camera, S_FMT, v4l2_format()(type=VIDEO_CAPTURE, **wish))
        if given.pixelformat != YUYV:
            raise SystemExit(f"{device} does not give YUYV frames")
        count = call(camera, REQBUFS, v4l2_requestbuffers(2, VIDEO_CAPTURE, MEMORY_MMAP)).count
        buffers = [query_buffer(camera, index) for index in range(count)]
        maps = [mmap.mmap(camera, b.length, offset=b.offset & 0xFFFFFFFF) for b in buffers]
        stride = given.bytesperline or 2 * given.width
        call(camera, STREAMON, c_int32(VIDEO_CAPTURE))
        while True:
            # Queued only when a frame is wanted, since one that waited in a buffer would be old.
            for buffer in buffers:
                call(camera, QBUF, buffer)
            for buffer in buffers:
                if not select.select([camera], [], [], 10)[0]:
                    raise SystemExit(f"{device} gave no frame for 10 s")
                last = call(camera, DQBUF, buffer)
            if not last.flags & FLAG_ERROR and last.bytesused >= stride * given.height:
                data, rows = maps[last.index], range(0, stride * given.height, stride)
                luma = b"".join(data[row : row + 2 * given.width : 2] for row in rows)
                yield given.width, given.height, luma
    finally:
        os.close(camera)


def file_frames(path: str) -> Iterator[Frame]:
    """Round and round."""
    header = re.compile(rb"\s*P5(?:\s|#.*\n)+(\d+)\s+(\d+)\s+255\s")
    with Path(path).open("rb") as file:
        while True:
            start = file.tell()
            head = file.read(256)
            if start and not head.strip():
                file.seek(0)
                continue
            if not (found := header.match(head)):
                raise SystemExit(f"{path}: no 8-bit binary PGM image at byte {start}")
            width, height = int(found[1]), int(found[2])
            file.seek(start + found.end())
            pixels = file.read(width * height)
            if not 0 < len(pixels) == width * height:
                raise SystemExit(f"{path}: the image at byte {start} is cut short")
            yield width, height, pixels


def drawn_frames() -> Iterator[Frame]:
    width, height = GRID
    for left in itertools.cycle(range(0, 2 * width, 4)):
        row = bytes(220 if left <= x < left + 8 else 40 for x in range(width))
        yield (
            width,
            height,
            b"".join(row if 8 <= y < 16 else b"\x28" * width for y in range(height)),
        )


def shrink(width: int, height: int, pixels: bytes) -> list[int]:
    across, down = GRID
    rows = [y * height // down * width for y in range(down)]
    return [pixels[row + x * width // across] for row in rows for x in range(across)]


def main() -> None:
    settings = json.loads(os.environ.get("VSN_SETTINGS", "{}"))
    device = settings.get("camera", "/dev/video0")
    if Path(device).exists():
        source, frames = "camera", camera_frames(device)
    elif "frames" in settings:
        source, frames = "file", file_frames(settings["frames"])
    else:
        source, frames = "drawn", drawn_frames()
    before = None
    for frame in frames:
        now = shrink(*frame)
        changed = sum(abs(a - b) > CHANGE for a, b in zip(now, before or now, strict=True))
        sample = {"brightness": round(sum(now) / len(now)), "motion": round(changed / len(now), 3)}
        print(json.dumps({"source": source, **sample}), flush=True)
        before = now
        time.sleep(settings.get("period_s", 1))


if __name__ == "__main__":
    main()
