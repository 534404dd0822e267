"""The multiresolution hash grid (Müller et al., 2022)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.internals import array_type

# Coarser levels are lifted by the same distance as this one, not by their own larger cells.
FULL_LIFT_RESOLUTION = 150

Corner = tuple[tuple["mi.Bool | bool", ...], "mi.Float"]
Lookup = tuple["mi.Point3f", "mi.Bool"]  # a position, and the lanes that need it


def simplex_corners(t: mi.Point3f) -> Iterator[Corner]:
    """Corners and barycentric weights of the tetrahedron of the unit cube that holds ``t``."""
    xy, yz, xz = t.x >= t.y, t.y >= t.z, t.x >= t.z
    high, low = dr.max(t), dr.min(t)
    middle = dr.sum(t) - high - low
    yield (False, False, False), 1 - high
    yield (xy & xz, ~xy & yz, ~xz & ~yz), high - middle
    yield (xy | xz, ~xy | yz, ~xz | ~yz), middle - low
    yield (True, True, True), low


def cube_corners(t: mi.Point3f) -> Iterator[Corner]:
    """Corners of the unit cube and their trilinear weights at ``t``."""
    for corner in itertools.product((False, True), repeat=3):
        x, y, z = (t[axis] if upper else 1 - t[axis] for axis, upper in enumerate(corner))
        yield corner, x * y * z


@dataclass(frozen=True)
class Level:
    """One lattice of a grid."""

    resolution: tuple[float, float, float]  # cells across the scene, along each axis
    table_size: int  # the most entries that it may have, a power of two

    @staticmethod
    def cubic(resolution: float, table_size: int) -> Level:
        return Level((resolution, resolution, resolution), table_size)


@dataclass(frozen=True)
class HashGrid:
    """Learned features at positions in [-1, 1]^3, where the scene spans [-1/2, 1/2]^3."""

    levels: tuple[Level, ...]
    features: int
    interpolation: str
    normal_offset: float

    @property
    def output_size(self) -> int:
        return len(self.levels) * self.features

    @property
    def parameter_count(self) -> int:
        return sum(len(span) for _, span in self.spans())

    def spans(self) -> Iterator[tuple[Level, range]]:
        """Each level, and where its parameters are in the table."""
        start = 0
        for level in self.levels:
            stop = start + min(self._vertices(level), level.table_size) * self.features
            yield level, range(start, stop)
            start = stop

    def _sides(self, level: Level) -> list[int]:
        return [math.ceil(2 * (cells + self.normal_offset)) + 2 for cells in level.resolution]

    def _vertices(self, level: Level) -> int:
        return 2 * math.prod(self._sides(level))

    def __call__(
        self,
        table: mi.Float,
        lookups: Sequence[Lookup],
        normal: mi.Vector3f,
        back: mi.Bool,
    ) -> list[mi.Float]:
        """The features of each level, at its own one of ``lookups``."""
        corners = simplex_corners if self.interpolation == "simplex" else cube_corners
        packet = array_type("ArrayXf")
        encoding = []
        for (level, span), (position, active) in zip(self.spans(), lookups, strict=True):
            position = position & active
            sides, first_entry = self._sides(level), span.start // self.features
            # Lifting the lookup gives the two sides of a thin slab different cells.
            reach = [min(1, cells / FULL_LIFT_RESOLUTION) for cells in level.resolution]
            lift = self.normal_offset * (1 + normal * mi.Vector3f(reach))
            point = dr.fma(position + 1, mi.Point3f(level.resolution), mi.Point3f(lift))
            cell = dr.clip(mi.Point3i(point), 0, mi.Point3i(sides) - 2)
            dense = self._vertices(level) <= level.table_size
            strides = (1, sides[0], sides[0] * sides[1]) if dense else (1, 2654435761, 805459861)
            lower = [mi.UInt32(cell[axis]) * strides[axis] for axis in range(3)]
            # The two faces of a single sheet share no entries at all.
            lower[2] += dr.select(back, mi.UInt32(sides[2]) * strides[2], 0)
            upper = [lower[axis] + strides[axis] for axis in range(3)]

            blend = [mi.Float(0)] * self.features
            for corner, weight in corners(point - mi.Point3f(cell)):
                x, y, z = map(dr.select, corner, upper, lower)
                entry = x + y + z if dense else (x ^ y ^ z) & (level.table_size - 1)
                shape = (self.features, dr.width(entry, active))
                values = dr.gather(packet, table, entry + first_entry, active, shape=shape)
                blend = [dr.fma(values[i], weight, blend[i]) for i in range(self.features)]
            encoding += blend
        return encoding
