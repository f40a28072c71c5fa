"""A mock of uvcvideo, in place of `fcntl.ioctl`."""

import ctypes
import errno
import io
import os
import re

import numpy as np
from PIL import Image

from node_agent.sensors import v4l2

SLOT = 16 * 65_536
# For each format and size, the frames a second. The first is the default.
RATES = (30, 20, 15, 10, 5)
SIZES = ((640, 480), (160, 120), (320, 240), (352, 288))
YUYV_ONLY = {(v4l2.YUYV, *size): RATES for size in SIZES}
MJPEG_ONLY = {(v4l2.MJPEG, *size): RATES for size in (*SIZES, (1280, 720))}
USUAL = YUYV_ONLY | MJPEG_ONLY | {(v4l2.YUYV, 1280, 720): (10,)}
QUARTERS = np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [255, 255, 255]]], np.uint8)


def scene(width, height):
    return Image.fromarray(QUARTERS).resize((width, height), Image.Resampling.NEAREST)


def yuyv(image):
    """By the equations of ITU-R BT.601, in its limited range."""
    rgb, frame = np.asarray(image) / 255, np.empty((image.height, 2 * image.width))
    frame[:, ::2] = 16 + rgb @ [65.481, 128.553, 24.966]
    frame[:, 1::4] = 128 + rgb[:, ::2] @ [-37.797, -74.203, 112]
    frame[:, 3::4] = 128 + rgb[:, ::2] @ [112, -93.786, -18.214]
    return frame.round().astype(np.uint8).tobytes()


def jpeg(image):
    image.save(file := io.BytesIO(), "JPEG", subsampling="4:2:2")
    return file.getvalue()


def mjpeg(image):
    """As a webcam sends it: with no Huffman tables, and padded."""
    return re.sub(rb"\xff\xc4.*?(?=\xff\xda)", b"", jpeg(image), count=1, flags=re.S) + bytes(100)


class Webcam:
    """On a kernel that knows only 32-bit time. With no `modes`, it lists none and has one `size`.

    It shows the scene, or else its `frames`, of which the last goes on for ever.
    """

    def __init__(self, device, modes=None):
        self.device, self.modes = device, modes or {}
        self.size, self.pixelformat, self.rate = (2, 2, 6), v4l2.YUYV, 30
        self.frames = [] if modes else [b"1u2v--3u4v--"]
        self.queued, self.started = [], []
        os.truncate(device, 2 * SLOT)

    def __call__(self, camera, code, argument):
        match code & 0xFF:
            case v4l2.ENUM_FRAMESIZES | v4l2.ENUM_FRAMEINTERVALS:
                self._list(code & 0xFF, argument)
            case v4l2.S_FMT:
                self._set_format(argument)
            case v4l2.S_PARM:
                self.rate = argument.denominator / argument.numerator
            case v4l2.QUERYBUF if ctypes.sizeof(argument.timestamp) > 8:
                raise OSError(errno.ENOTTY, "unknown")
            case v4l2.QUERYBUF:
                argument.length, argument.offset = SLOT, argument.index * SLOT
            case v4l2.STREAMON:
                self.started.append((self.pixelformat, *self.size[:2], self.rate))
            case v4l2.QBUF:
                assert argument.index not in self.queued
                self.queued.append(argument.index)
            case v4l2.DQBUF:
                frame = self._next_frame()
                argument.index, argument.bytesused = self.queued.pop(0), len(frame)
                os.pwrite(camera, frame, argument.index * SLOT)

    def _list(self, call, entry):
        entry.type = v4l2.DISCRETE
        try:
            if call == v4l2.ENUM_FRAMESIZES:
                sizes = [mode[1:] for mode in self.modes if mode[0] == entry.pixel_format]
                entry.width, entry.height = sizes[entry.index]
            else:
                rates = self.modes[entry.pixel_format, entry.width, entry.height]
                entry.numerator, entry.denominator = 1, rates[entry.index]
        except LookupError:
            raise OSError(errno.EINVAL, "no more") from None

    def _set_format(self, wish):
        if self.modes:
            self.rate = self.modes[wish.pixelformat, wish.width, wish.height][0]
            self.pixelformat, is_yuyv = wish.pixelformat, wish.pixelformat == v4l2.YUYV
            self.size = (wish.width, wish.height, 2 * wish.width * is_yuyv)
            self._shown = (yuyv if is_yuyv else mjpeg)(scene(wish.width, wish.height))
        wish.width, wish.height, wish.bytesperline = self.size
        wish.pixelformat, self.queued = self.pixelformat, []

    def _next_frame(self):
        frame = self.frames.pop(0) if self.frames[1:] else (self.frames or [self._shown])[0]
        if isinstance(frame, OSError):
            raise frame
        return frame
