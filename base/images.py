"""Reads and writes pictures."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np

from .errors import NeuralRadiosityError
from .files import PathLike, replacing, require_writable

IMAGE_SUFFIXES = (".exr", ".png")


@dataclass(frozen=True)
class ToneMap:
    """What happens to radiance before it is clipped and encoded as sRGB."""

    exposure: float = 0.0  # in stops
    filmic: bool = False

    def __call__(self, radiance: np.ndarray) -> np.ndarray:
        x = radiance * np.float32(2**self.exposure)
        if not self.filmic:
            return x
        # Narkowicz's (2016) fit of the ACES curve, which rolls highlights off.
        x = np.clip(0.6 * x, 0, 1e4)
        return x * (2.51 * x + 0.03) / (x * (2.43 * x + 0.59) + 0.14)


LINEAR = ToneMap()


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


def write_image(
    path: PathLike, image: mi.Bitmap | mi.TensorXf | np.ndarray, tone_map: ToneMap = LINEAR
) -> None:
    """Linear EXR, or tone-mapped 8-bit sRGB PNG, by the path's suffix."""
    require_image_path(path)
    bitmap = image if isinstance(image, mi.Bitmap) else mi.Bitmap(np.array(image, np.float32))
    if is_png := Path(path).suffix.lower() == ".png":
        bitmap = bitmap.split()[0][1]
        layout = mi.Bitmap.PixelFormat.RGBA if bitmap.has_alpha() else mi.Bitmap.PixelFormat.RGB
        if tone_map != LINEAR:
            pixels = np.array(bitmap.convert(layout, mi.Struct.Type.Float32, False))
            pixels[..., :3] = tone_map(pixels[..., :3])
            bitmap = mi.Bitmap(pixels)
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
