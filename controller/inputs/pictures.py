"""Image files and arrays, as the photos that a mocked camera sees."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from controller.errors import InputError
from node_agent.board import Size
from node_agent.programs import vsn

_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".ppm", ".tif", ".tiff", ".webp")


class Photo:
    """Gives a picture for a size, like a camera whose largest size is the photo's own."""

    def __init__(self, load: Callable[[], Image.Image]) -> None:
        self._load = load

    def __call__(self, size: Size | None) -> vsn.Picture:
        image = self._load()
        if size is None:
            image = image.convert("L")
            image.thumbnail(vsn._LARGEST_DEFAULT_SIZE)
        elif image.width >= size[0] and image.height >= size[1]:  # or the program enlarges it
            image = vsn._fitted(image, size)
        return vsn.Picture(image.width, image.height, image.tobytes(), image.mode == "RGB")


def is_picture_file(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def is_picture(value: object) -> bool:
    return isinstance(value, vsn.Picture | Image.Image) or getattr(value, "ndim", 0) > 1


def read_picture(path: Path) -> Photo:
    """Checks the file, and keeps it compressed, since a folder may hold a long film."""

    def load() -> Image.Image:
        with Image.open(io.BytesIO(content)) as image:
            return _plain(ImageOps.exif_transpose(image))

    try:
        content = path.read_bytes()
        load()
    except UnidentifiedImageError:
        raise InputError(f"{path}: cannot read it as a picture: its format is unknown") from None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: cannot read it as a picture: {error}") from None
    return Photo(load)


def read_folder(folder: Path) -> list[Photo]:
    """Reads a folder's pictures in the order of their names, with 2 before 10."""

    def order(path: Path) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name.casefold())

    paths = [path for path in folder.iterdir() if is_picture_file(path) and path.name[0] != "."]
    if not paths:
        raise InputError(f"{folder}: holds no pictures")
    return [read_picture(path) for path in sorted(paths, key=order)]


def as_picture(value: Any) -> Photo:
    """Copies an image, or an array of rows of grey or of colours from 0 to 255."""
    image = _plain(value if isinstance(value, Image.Image) else _from_array(value))
    return Photo(lambda: image)


def _from_array(value: Any) -> Image.Image:
    levels = np.asarray(value)
    is_shaped = levels.ndim == 2 or (levels.ndim == 3 and levels.shape[2] in (3, 4))
    if not (is_shaped and levels.size and levels.min() >= 0 and levels.max() <= 255):
        raise ValueError("a picture's array must be rows of grey, or of RGB, from 0 to 255")
    if levels.dtype.kind == "f" and 0 < levels.max() <= 1:
        warnings.warn("a picture's levels run to 255, so this array is black", stacklevel=1)
    return Image.fromarray(levels.astype(float).round().astype(np.uint8))


def _plain(image: Image.Image) -> Image.Image:
    """A copy with 8 bits of grey, or of red, green and blue."""
    if image.mode.startswith("I"):  # 16 bits, which `convert` would clip
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    return image.convert("L" if Image.getmodebase(image.mode) == "L" else "RGB")
