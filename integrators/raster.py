"""Finds the neighbours of pixels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi


def packed(colour: mi.Vector3f, fourth: mi.Float) -> mi.Float:
    """Four values to a pixel, side by side in memory, so that one load fetches them."""
    return dr.ravel(mi.Vector4f(*colour, fourth))


@dataclass
class Raster:
    """The size of a picture whose pixels are lanes, row by row."""

    width: mi.Int32
    height: mi.Int32
    pixel: mi.Int32

    @staticmethod
    def of(width: int, height: int) -> Raster:
        across, down = (dr.opaque(mi.Int32, side) for side in (width, height))
        return Raster(across, down, dr.arange(mi.Int32, width * height))

    def own(self, table: mi.Float) -> mi.Vector4f:
        """Each pixel's values in a ``packed`` table."""
        return dr.gather(mi.Vector4f, table, mi.UInt32(self.pixel))

    def shifted(self, right: mi.Int32 | int, down: mi.Int32 | int) -> tuple[mi.UInt32, mi.Bool]:
        """The lane at this offset from each pixel, and whether it exists."""
        row = self.pixel // self.width
        x, y = self.pixel - row * self.width + right, row + down
        inside = (x >= 0) & (x < self.width) & (y >= 0) & (y < self.height)
        return mi.UInt32(y * self.width + x), inside

    def neighbours(self, stride: mi.Int32 | int = 1) -> Iterator[tuple[mi.UInt32, mi.Bool, float]]:
        """The eight around each pixel: their lanes, whether they exist, and a binomial weight."""
        for right, down in itertools.product((-1, 0, 1), repeat=2):
            if right or down:
                weight = 1 / 16 if right and down else 1 / 8
                yield *self.shifted(right * stride, down * stride), weight

    def mean_around(self, read: Callable[[mi.UInt32, mi.Bool], Any], stride: int = 1) -> Any:
        """The mean of what ``read`` returns for each neighbour's lane, if that exists."""
        taps = [
            (at, inside, dr.select(inside, w, 0.0)) for at, inside, w in self.neighbours(stride)
        ]
        total = sum(read(at, inside) * weight for at, inside, weight in taps)
        return total / (sum(weight for *_, weight in taps) + 1e-9)

    def around(self, values: mi.Float, stride: int = 1) -> mi.Float:
        """The mean of each pixel's neighbours."""
        dr.eval(values)
        return self.mean_around(lambda at, inside: dr.gather(mi.Float, values, at, inside), stride)
