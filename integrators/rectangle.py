"""Parts of a film, and moving values between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi


@dataclass(frozen=True)
class Rectangle:
    """Pixels, in the film's coordinates."""

    left: int
    top: int
    width: int
    height: int

    def grown(self, by: int) -> Rectangle:
        return Rectangle(self.left - by, self.top - by, self.width + 2 * by, self.height + 2 * by)

    def within(self, other: Rectangle) -> Rectangle:
        left, top = max(self.left, other.left), max(self.top, other.top)
        right = min(self.left + self.width, other.left + other.width)
        bottom = min(self.top + self.height, other.top + other.height)
        return Rectangle(left, top, right - left, bottom - top)

    def rows(self, most: int) -> Iterator[Rectangle]:
        for row in range(0, self.height, most):
            yield Rectangle(self.left, self.top + row, self.width, min(most, self.height - row))

    def lanes_in(self, other: Rectangle) -> mi.UInt32:
        """Where each of these pixels is among those of ``other``, which holds them all."""
        # Opaque, so that one kernel serves every place and size.
        first = (self.top - other.top) * other.width + self.left - other.left
        width, skip, first = (
            dr.opaque(mi.UInt32, n) for n in (self.width, other.width - self.width, first)
        )
        pixel = dr.arange(mi.UInt32, self.width * self.height)
        return first + pixel + pixel // width * skip
