"""Simulated sensor readings, as functions of the sensor's name, its position and the time."""

import functools
import math
import random
import zlib
from collections.abc import Callable

from node_agent.board import Size, Value
from node_agent.programs import vsn

# What a camera sees at one moment. It takes a picture for a size, as `Board.read_sensor` does.
Scene = Callable[[Size | None], vsn.Picture]
# Takes the field's time in seconds. To fail, it raises OSError; to hang, it returns None.
Source = Callable[[float], Value | Scene | None]

_LARGEST = (1920, 1080)
# The scene's own measures, which are the pixels of the default picture.
_WIDTH, _HEIGHT, _SIDE = 160, 120, 30
_SPEED = 17  # a second
_BOXES = 24
# By a word in the name: the mean, and the swings through the day and over the ground.
_RANGES = {
    "temp": (18, 6, 2),
    "humid": (60, -15, 5),
    "pressure": (101.3, 0.2, 0.05),
    "light": (500, 400, 100),
}


def simulated_source(name: str, x: float, y: float) -> Source:
    if "camera" in name.lower():
        return functools.partial(_MovingSquare, x, y)
    return functools.partial(number, name, x, y)


def number(name: str, x: float, y: float, time_s: float) -> float:
    other = (20 + zlib.crc32(name.encode()) % 60, 10, 5)
    mean, daily, local = next((_RANGES[word] for word in _RANGES if word in name.lower()), other)
    by_day, by_place = math.sin(math.tau * (time_s / 86_400)), math.sin(x / 25) * math.cos(y / 25)
    return round(mean + daily * by_day + local * by_place, 2)


class _MovingSquare:
    """A bright square that moves back and forth before darker boxes, which differ by place."""

    def __init__(self, x: float, y: float, time_s: float) -> None:
        span, dice = _WIDTH - _SIDE, random.Random(f"{x:.1f} {y:.1f}")
        self._boxes = [
            (
                (dice.randrange(span), dice.randrange(_HEIGHT - _SIDE // 2)),
                (dice.randint(5, _SIDE), dice.randint(5, _SIDE)),
                bytes(dice.randrange(180) for _ in range(3)),
            )
            for _ in range(_BOXES)
        ]
        left = abs(round(_SPEED * time_s + x) % (2 * span) - span)
        self._boxes.append(((left, round(y) % (_HEIGHT - _SIDE)), (_SIDE, _SIDE), b"\xff\xe6\x4c"))

    def __call__(self, size: Size | None) -> vsn.Picture:
        width, height = map(min, size, _LARGEST) if size else (_WIDTH, _HEIGHT)
        # Another shape shows the middle of the scene.
        scale = max(width / _WIDTH, height / _HEIGHT)

        def pixel(at: float, side: int, scene_side: int) -> int:
            return min(max(round(side / 2 + scale * (at - scene_side / 2)), 0), side)

        depth = 3 if size else 1
        levels = (30 + int(_HEIGHT / 2 + (row - height / 2) / scale) // 2 for row in range(height))
        rows = [bytearray([level]) * (depth * width) for level in levels]
        for (x, y), (across, down), rgb in self._boxes:
            left, right = pixel(x, width, _WIDTH), pixel(x + across, width, _WIDTH)
            grey = round(0.299 * rgb[0] + 0.587 * rgb[1] + 0.114 * rgb[2])
            stripe = (rgb if size else bytes([grey])) * (right - left)
            for row in rows[pixel(y, height, _HEIGHT) : pixel(y + down, height, _HEIGHT)]:
                row[depth * left : depth * right] = stripe
        return vsn.Picture(width, height, b"".join(rows), colour=bool(size))
