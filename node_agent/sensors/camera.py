"""Captures pictures from a V4L2 device in YUYV or MJPEG, such as a webcam. Any call may block.

Each size has its own mode of the camera, whatever other tenants ask for, so that a neighbour never
changes a program's field of view or the memory that it needs. Different modes take turns.
"""

import contextlib
import math
import mmap
import os
import select
import time
from ctypes import c_int32
from pathlib import Path

from node_agent.board import Frame, Size
from node_agent.programs import vsn
from node_agent.sensors import camera_modes, mjpeg, v4l2
from node_agent.sensors.config import SensorConfig
from node_agent.sensors.sources import find_device

# The exposure adapts over the first frames, and may not begin to at once.
MIN_SETTLING_S, MAX_SETTLING_S = 1.0, 3.0
_STEADY_BRIGHTNESS = 2  # of 255, between two frames
_STEADY_LENGTH = 0.03  # of a JPEG, which stands in for its brightness
_BRIGHTNESS_SAMPLES = 5000
_FRAME_WAIT_S = 4
_ATTEMPTS = 5


class Camera:
    """A camera that stays open between readings, so only the first waits for the exposure."""

    def __init__(self, config: SensorConfig, root: Path) -> None:
        self._config, self._root = config, root
        self._stream: _Stream | None = None

    def read(self, size: Size | None = None) -> vsn.Picture | Frame:
        """Takes a picture, as `Board.read_sensor` does."""
        frame = self._take(size)
        return _small_grey(frame) if size is None and frame.encoding == "yuyv" else frame

    def _take(self, size: Size | None) -> Frame:
        settling_s = (MIN_SETTLING_S, MAX_SETTLING_S)
        if self._stream and self._stream.serves(size):
            with contextlib.suppress(OSError):  # it may have been switched off and on again
                return self._stream.take()
        elif self._stream:  # it has only just adapted, in another mode
            settling_s = (0, MIN_SETTLING_S)
        self.close()
        path = self._path()
        try:
            self._stream = _Stream(path, size)
            return _settled(self._stream, *settling_s)
        except OSError as error:
            self.close()
            raise type(error)(f"{path}: {error.strerror or error}") from None

    def close(self) -> None:
        if stream := self._stream:
            self._stream = None
            with contextlib.suppress(OSError):
                stream.close()

    def _path(self) -> Path:
        if self._config.device.startswith("/"):
            return self._root / self._config.device.lstrip("/")
        return self._root / "dev" / find_device(self._config, self._root).name


class _Stream:
    def __init__(self, path: Path, size: Size | None) -> None:
        with contextlib.ExitStack() as stack:
            camera = self._camera = os.open(path, os.O_RDWR | os.O_NONBLOCK)
            stack.callback(os.close, camera)
            self._modes = camera_modes.list_modes(camera)
            self._mode = camera_modes.choose(self._modes, size)
            self._set_mode()
            wanted = v4l2.v4l2_requestbuffers(2, v4l2.VIDEO_CAPTURE, v4l2.MEMORY_MMAP)
            count = v4l2.call(camera, v4l2.REQBUFS, wanted).count
            self._buffers = [v4l2.query_buffer(camera, index) for index in range(count)]
            self._maps = [
                stack.enter_context(mmap.mmap(camera, each.length, offset=each.offset & 0xFFFFFFFF))
                for each in self._buffers
            ]
            v4l2.call(camera, v4l2.STREAMON, c_int32(v4l2.VIDEO_CAPTURE))
            self.close = stack.pop_all().close

    def serves(self, size: Size | None) -> bool:
        return camera_modes.choose(self._modes, size) == self._mode

    def take(self) -> Frame:
        ready = select.poll()
        ready.register(self._camera, select.POLLIN)
        for _ in range(_ATTEMPTS):
            # Queued only when a frame is wanted, since one that waited in a buffer would be old.
            for buffer in self._buffers:
                v4l2.call(self._camera, v4l2.QBUF, buffer)
            for buffer in self._buffers:
                if not ready.poll(1000 * _FRAME_WAIT_S):
                    size = f"{self._format.width} by {self._format.height}"
                    raise OSError(f"it gave no frame of {size} for {_FRAME_WAIT_S} s")
                last = v4l2.call(self._camera, v4l2.DQBUF, buffer)
            is_flagged = last.flags & v4l2.FLAG_ERROR
            if not is_flagged and (frame := self._frame(self._maps[last.index][: last.bytesused])):
                return frame
        raise OSError(f"it gave {_ATTEMPTS} damaged frames in a row")

    def _set_mode(self) -> None:
        pixelformat, width, height, interval = self._mode
        wish = v4l2.v4l2_format()(type=v4l2.VIDEO_CAPTURE, width=width, height=height)
        wish.pixelformat, wish.field = pixelformat, v4l2.FIELD_NONE
        self._format = v4l2.call(self._camera, v4l2.S_FMT, wish)
        if self._format.pixelformat not in (v4l2.YUYV, v4l2.MJPEG, v4l2.JPEG):
            raise OSError("it gives neither YUYV nor MJPEG")
        if interval:  # after the format, which resets it
            rate = v4l2.v4l2_streamparm(type=v4l2.VIDEO_CAPTURE)
            rate.numerator, rate.denominator = interval
            try:
                v4l2.call(self._camera, v4l2.S_PARM, rate)
            except OSError as error:
                if error.errno not in v4l2.UNSUPPORTED:
                    raise

    def _frame(self, data: bytes) -> Frame | None:
        """Returns None if it is damaged."""
        width, height = self._format.width, self._format.height
        if self._format.pixelformat != v4l2.YUYV:
            jpeg = mjpeg.as_jpeg(data, width, height)
            return Frame("jpeg", width, height, jpeg) if jpeg else None
        stride = self._format.bytesperline or 2 * width
        if len(data) < stride * height:
            return None
        rows = (data[start : start + 2 * width] for start in range(0, stride * height, stride))
        return Frame("yuyv", width, height, b"".join(rows))


def _small_grey(frame: Frame) -> vsn.Picture:
    """Extracts the luma of YUYV. A frame that is too large is subsampled."""
    max_width, max_height = vsn._LARGEST_DEFAULT_SIZE
    step, stride = (
        math.ceil(max(frame.width / max_width, frame.height / max_height)),
        2 * frame.width,
    )
    starts = range(0, len(frame.data), stride * step)
    rows = [frame.data[start : start + stride : 2 * step] for start in starts]
    return vsn.Picture(len(rows[0]), len(rows), b"".join(rows))


def _settled(stream: _Stream, min_s: float, max_s: float) -> Frame:
    started_at, before = time.monotonic(), None
    while True:
        frame = stream.take()
        is_steady = before is not None and _is_steady(before, frame)
        if time.monotonic() - started_at >= (min_s if is_steady else max_s):
            return frame
        before = frame


def _is_steady(before: Frame, now: Frame) -> bool:
    if now.encoding == "jpeg":
        return math.isclose(len(before.data), len(now.data), rel_tol=_STEADY_LENGTH)
    step = 2 * math.ceil(now.width * now.height / _BRIGHTNESS_SAMPLES)
    old, new = before.data[::step], now.data[::step]
    return abs(sum(new) - sum(old)) <= _STEADY_BRIGHTNESS * len(new)
