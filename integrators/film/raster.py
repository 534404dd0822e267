"""Rectangles of pixels, and the neighbours of each pixel."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

# The weights of a pixel's eight neighbours in the 3 x 3 binomial kernel, by their offsets.
BINOMIAL = {
    (right, down): 1 / 16 if right and down else 1 / 8
    for right, down in itertools.product((-1, 0, 1), repeat=2)
    if right or down
}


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

    def mean(self, values: mi.Float) -> mi.Float:
        """Over the picture. ``dr.mean`` would compile its size into the kernel."""
        return dr.sum(values) / mi.Float(self.width * self.height)

    def own(self, table: mi.Float) -> mi.Vector4f:
        """Each pixel's values in a ``packed`` table."""
        return dr.gather(mi.Vector4f, table, mi.UInt32(self.pixel))

    def shifted(self, right: mi.Int32 | int, down: mi.Int32 | int) -> tuple[mi.UInt32, mi.Bool]:
        """The lane at this offset from each pixel, and whether it exists."""
        row = self.pixel // self.width
        x = self.pixel - row * self.width + right
        y = row + down
        inside = (x >= 0) & (x < self.width) & (y >= 0) & (y < self.height)
        return mi.UInt32(y * self.width + x), inside

    def neighbours(self, stride: mi.Int32 | int = 1) -> Iterator[tuple[mi.UInt32, mi.Bool, float]]:
        """The eight around each pixel: their lanes, whether they exist, and a binomial weight."""
        for (right, down), weight in BINOMIAL.items():
            yield *self.shifted(right * stride, down * stride), weight

    def contrast(self, values: mi.Float) -> mi.Float:
        """The RMS of (a - b) / (a + b) over opposite neighbours. A pixel itself has no say."""
        dr.eval(values)
        squares = mi.Float(0)
        for right, down in ((1, 0), (0, 1), (1, 1), (1, -1)):
            ahead = self.shifted(right, down)
            behind = self.shifted(-right, -down)
            a = dr.gather(mi.Float, values, *ahead)
            b = dr.gather(mi.Float, values, *behind)
            squares += dr.square((a - b) / (dr.abs(a) + dr.abs(b) + 1e-30)) & ahead[1] & behind[1]
        return dr.sqrt(squares / 4)

    def around(self, values: mi.Float, stride: int = 1) -> mi.Float:
        """The mean of each pixel's neighbours."""
        dr.eval(values)
        total = mi.Float(0)
        weights = mi.Float(0)
        for lane, inside, weight in self.neighbours(stride):
            total += weight * dr.gather(mi.Float, values, lane, inside)
            weights += dr.select(inside, weight, 0.0)
        return total / (weights + 1e-9)


@dataclass(frozen=True)
class Rectangle:
    """Pixels, in the film's coordinates."""

    left: int
    top: int
    width: int
    height: int

    @staticmethod
    def whole(film: mi.Film) -> Rectangle:
        return Rectangle(left=0, top=0, width=film.size().x, height=film.size().y)

    @staticmethod
    def crop_of(film: mi.Film) -> Rectangle:
        offset = film.crop_offset()
        size = film.crop_size()
        return Rectangle(left=offset.x, top=offset.y, width=size.x, height=size.y)

    @property
    def xs(self) -> range:
        return range(self.left, self.left + self.width)

    @property
    def ys(self) -> range:
        return range(self.top, self.top + self.height)

    def grown(self, by: int) -> Rectangle:
        return Rectangle(self.left - by, self.top - by, self.width + 2 * by, self.height + 2 * by)

    def within(self, other: Rectangle) -> Rectangle:
        left = max(self.left, other.left)
        top = max(self.top, other.top)
        right = min(self.left + self.width, other.left + other.width)
        bottom = min(self.top + self.height, other.top + other.height)
        return Rectangle(left, top, right - left, bottom - top)

    def rows(self, most: int) -> Iterator[Rectangle]:
        for row in range(0, self.height, most):
            yield Rectangle(self.left, self.top + row, self.width, min(most, self.height - row))

    def squares(self, side: int) -> Iterator[Rectangle]:
        for top, left in itertools.product(self.ys[::side], self.xs[::side]):
            yield Rectangle(left, top, side, side).within(self)

    def centres(self) -> mi.Point2f:
        """Those of the pixels, row by row."""
        corner = mi.Point2f(self.left + 0.5, self.top + 0.5)
        width = mi.UInt32(self.width)
        dr.make_opaque(corner, width)
        pixel = dr.arange(mi.UInt32, self.width * self.height)
        return corner + mi.Point2f(mi.Float(pixel % width), mi.Float(pixel // width))

    def lanes_in(self, other: Rectangle) -> mi.UInt32:
        """Where each of these pixels is among those of ``other``, which holds them all."""
        # Opaque, so that one kernel serves every place and size.
        first = (self.top - other.top) * other.width + self.left - other.left
        width, skip, first = (
            dr.opaque(mi.UInt32, n) for n in (self.width, other.width - self.width, first)
        )
        pixel = dr.arange(mi.UInt32, self.width * self.height)
        return first + pixel + pixel // width * skip
