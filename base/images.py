"""Reads and writes pictures."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np

from .errors import NeuralRadiosityError
from .files import PathLike, replacing, require_writable

IMAGE_SUFFIXES = (".exr", ".png")


def require_image_path(path: PathLike, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise NeuralRadiosityError(
            f"Cannot tell the image format of '{path}'. End the name in {' or '.join(suffixes)}."
        )
    require_writable(path)


@contextlib.contextmanager
def spare_thread() -> Iterator[None]:
    """With one thread, Mitsuba waits for ever on an EXR file."""
    threads = dr.thread_count()
    dr.set_thread_count(max(threads, 2))
    try:
        yield
    finally:
        dr.set_thread_count(threads)


def read_image(path: PathLike) -> mi.Bitmap:
    with spare_thread():
        return mi.Bitmap(str(path))


def write_image(path: PathLike, image: mi.Bitmap | mi.TensorXf | np.ndarray) -> None:
    """Linear EXR or 8-bit sRGB PNG, by the path's suffix."""
    require_image_path(path)
    bitmap = image if isinstance(image, mi.Bitmap) else mi.Bitmap(np.array(image, np.float32))
    if is_png := Path(path).suffix.lower() == ".png":
        bitmap = bitmap.split()[0][1]
        layout = mi.Bitmap.PixelFormat.RGBA if bitmap.has_alpha() else mi.Bitmap.PixelFormat.RGB
        bitmap = bitmap.convert(layout, mi.Struct.Type.UInt8, True)
    # By way of memory, because Mitsuba does not report a failure to flush a file.
    stream, formats = mi.MemoryStream(), mi.Bitmap.FileFormat
    with spare_thread():
        bitmap.write(stream, formats.PNG if is_png else formats.OpenEXR)
    stream.seek(0)
    with replacing(path) as draft:
        draft.write_bytes(stream.read(stream.size()))


def rgb(image: mi.TensorXf | np.ndarray) -> np.ndarray:
    """Three colour channels of a rendered tensor, whether it has one or more."""
    pixels = np.array(image, np.float32)
    return pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., :1].repeat(3, axis=-1)


def for_display(image: np.ndarray) -> np.ndarray:
    """Linear radiance as sRGB values in [0, 1]."""
    x = np.clip(image, 0, 1)
    return np.where(x < 0.0031308, 12.92 * x, 1.055 * x ** (1 / 2.4) - 0.055)


def from_display(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def as_bytes(image: np.ndarray) -> np.ndarray:
    """Linear radiance as 8-bit sRGB."""
    bitmap = mi.Bitmap(np.ascontiguousarray(image, np.float32))
    return np.array(bitmap.convert(mi.Bitmap.PixelFormat.RGB, mi.Struct.Type.UInt8, True))
