"""Reads and writes pictures."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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


def _as_8_bit(bitmap: mi.Bitmap, tone_map: ToneMap) -> mi.Bitmap:
    """The colours and alpha of a picture, without its AOVs."""
    _, main_layer = bitmap.split()[0]
    formats = mi.Bitmap.PixelFormat
    layout = formats.RGBA if main_layer.has_alpha() else formats.RGB
    pixels = np.array(main_layer.convert(layout, mi.Struct.Type.Float32, False))
    colours = as_bytes(tone_map(pixels[..., :3]))
    alpha = np.rint(255 * pixels[..., 3:].clip(0, 1)).astype(np.uint8)
    return mi.Bitmap(np.dstack([colours, alpha]), layout)


def write_image(
    path: PathLike, image: mi.Bitmap | mi.TensorXf | np.ndarray, tone_map: ToneMap = LINEAR
) -> None:
    """Linear EXR, or tone-mapped 8-bit sRGB PNG, by the path's suffix."""
    require_image_path(path)
    bitmap = image if isinstance(image, mi.Bitmap) else mi.Bitmap(np.array(image, np.float32))
    is_png = Path(path).suffix.lower() == ".png"
    if is_png:
        bitmap = _as_8_bit(bitmap, tone_map)
    # By way of memory, because Mitsuba does not report a failure to flush a file.
    stream = mi.MemoryStream()
    formats = mi.Bitmap.FileFormat
    with spare_thread():
        bitmap.write(stream, formats.PNG if is_png else formats.OpenEXR)
    stream.seek(0)
    with replacing(path) as draft:
        draft.write_bytes(stream.read(stream.size()))


def rgb(image: mi.TensorXf | np.ndarray) -> np.ndarray:
    """Three colour channels of a rendered tensor, whether it has one or more."""
    pixels = np.array(image, np.float32)
    return pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., :1].repeat(3, axis=-1)


def _converted(values: np.ndarray, from_srgb: bool, to_srgb: bool, kind: Any) -> np.ndarray:
    """Values from 0 to 1 in any shape, through Mitsuba's conversion of bitmaps."""
    # Unclipped, Mitsuba's conversion to 8 bits wraps very bright values round to 0.
    clipped = np.clip(np.nan_to_num(values), 0, 1).astype(np.float32)
    bitmap = mi.Bitmap(clipped.reshape(1, -1, 1))
    bitmap.set_srgb_gamma(from_srgb)
    converted = bitmap.convert(mi.Bitmap.PixelFormat.Y, kind, to_srgb)
    return np.array(converted).reshape(np.shape(values))


def for_display(image: np.ndarray) -> np.ndarray:
    """Linear radiance as sRGB values from 0 to 1."""
    return _converted(image, from_srgb=False, to_srgb=True, kind=mi.Struct.Type.Float32).clip(0, 1)


def from_display(values: np.ndarray) -> np.ndarray:
    """sRGB values from 0 to 1 as linear ones."""
    return _converted(values, from_srgb=True, to_srgb=False, kind=mi.Struct.Type.Float32)


def as_bytes(image: np.ndarray) -> np.ndarray:
    """Linear radiance as 8-bit sRGB."""
    return np.rint(255 * for_display(image)).astype(np.uint8)
