"""Lists a camera's formats, sizes and frame rates, and chooses among them.

A BeagleBone's USB has no DMA, so its CPU copies each byte, also of the frames that nobody takes.
YUYV of 640 by 480 at 30 frames a second, which is 18 MB/s, is reported to time out there, and
320 by 240 to work.
"""

from typing import NamedTuple

from node_agent.board import Size
from node_agent.programs import vsn
from node_agent.sensors import v4l2

_TARGET_BYTES_PER_S = 5e6  # a little over 320 by 240 at 30 frames a second
_MAX_BYTES_PER_S = 10e6
_MAX_FRAMES_PER_S = 30.1
# For MJPEG it is an estimate, on the high side.
_BYTES_PER_PIXEL = {v4l2.YUYV: 2, v4l2.MJPEG: 0.5, v4l2.JPEG: 0.5}


class Mode(NamedTuple):
    pixelformat: int
    width: int
    height: int
    interval: tuple[int, int] | None  # between frames, as a fraction of seconds; None if unknown

    @property
    def frames_per_s(self) -> float:
        return self.interval[1] / self.interval[0] if self.interval else 0

    @property
    def bytes_per_s(self) -> float:
        return self.width * self.height * _BYTES_PER_PIXEL[self.pixelformat] * self.frames_per_s


def list_modes(camera: int) -> list[Mode]:
    """Each format and size that we can use, at its best frame rate."""
    return [
        _paced(camera, Mode(pixelformat, size.width, size.height, None))
        for pixelformat in _BYTES_PER_PIXEL
        for size in v4l2.listed(
            camera, v4l2.ENUM_FRAMESIZES, v4l2.v4l2_frmsizeenum, pixel_format=pixelformat
        )
        if size.type == v4l2.DISCRETE
    ]


def choose(modes: list[Mode], size: Size | None) -> Mode:
    """The smallest mode that covers the size and that the USB carries, or else the largest."""
    width, height = size or vsn._DEFAULT_SIZE
    if not modes:  # the driver lists none, so it is left to come as near as it can
        return Mode(v4l2.YUYV, width, height, None)
    usable = [
        each
        for each in modes
        if each.pixelformat != v4l2.YUYV or each.bytes_per_s <= _MAX_BYTES_PER_S
    ] or [min(modes, key=lambda each: each.bytes_per_s)]
    if size is None:  # which must not need a decoder
        usable = [each for each in usable if each.pixelformat == v4l2.YUYV] or usable

    def cost(mode: Mode) -> tuple[float, ...]:
        enlargement = max(width / mode.width, height / mode.height, 1)
        # YUYV has no artefacts, so it wins unless it is slower or loads the USB more.
        load = max(mode.bytes_per_s, _TARGET_BYTES_PER_S)
        is_compressed = mode.pixelformat != v4l2.YUYV
        return enlargement, mode.width * mode.height, load, -mode.frames_per_s, is_compressed

    return min(usable, key=cost)


def _paced(camera: int, mode: Mode) -> Mode:
    """The mode at its fastest rate within the target, or else at its slowest."""
    intervals = v4l2.listed(
        camera,
        v4l2.ENUM_FRAMEINTERVALS,
        v4l2.v4l2_frmivalenum,
        pixel_format=mode.pixelformat,
        width=mode.width,
        height=mode.height,
    )
    fractions = [(each.numerator, each.denominator) for each in intervals]
    if intervals and intervals[0].type != v4l2.DISCRETE:  # a range, from the shortest
        fractions.append((intervals[0].max_numerator, intervals[0].max_denominator))
    rates = [mode._replace(interval=each) for each in fractions if all(each)]
    rates.sort(key=lambda each: each.frames_per_s)
    within = [
        each
        for each in rates
        if each.bytes_per_s <= _TARGET_BYTES_PER_S and each.frames_per_s <= _MAX_FRAMES_PER_S
    ]
    return (within or rates[:1] or [mode])[-1]
