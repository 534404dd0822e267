"""The multiresolution hash grid (Müller et al., 2022)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.internals import array_type

# Coarser levels are lifted by the same distance as this one, not by their own larger cells.
FULL_LIFT_RESOLUTION = 150

Corner = tuple[tuple["mi.Bool | bool", ...], "mi.Float"]
GridLookup = tuple["mi.Point3f", "mi.Bool"]  # a position, and the lanes that need it


def simplex_corners(t: mi.Point3f) -> Iterator[Corner]:
    """Corners and barycentric weights of the tetrahedron of the unit cube that holds ``t``."""
    xy = t.x >= t.y
    yz = t.y >= t.z
    xz = t.x >= t.z
    high = dr.max(t)
    low = dr.min(t)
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
class GridLevel:
    """One lattice of a grid."""

    resolution: tuple[float, float, float]  # cells across the scene, along each axis
    table_size: int  # the most entries that it may have, a power of two

    @staticmethod
    def cubic(resolution: float, table_size: int) -> GridLevel:
        return GridLevel((resolution, resolution, resolution), table_size)


@dataclass
class Lattice:
    """A level as kernels use it."""

    resolution: mi.Vector3f
    reach: mi.Vector3f  # the share of ``normal_offset`` by which its lookups are lifted
    sides: mi.Vector3u  # vertices along each axis
    strides: mi.Vector3u
    hash_mask: mi.UInt32  # zero if each vertex has an entry of its own
    first_entry: mi.UInt32


@dataclass(frozen=True)
class HashGrid:
    """Learned features at positions in [-1, 1]^3, where the scene spans [-1/2, 1/2]^3."""

    levels: tuple[GridLevel, ...]
    features: int
    interpolation: str
    normal_offset: float

    @property
    def output_size(self) -> int:
        return len(self.levels) * self.features

    @property
    def parameter_count(self) -> int:
        return sum(len(span) for _, span in self.spans())

    def spans(self) -> Iterator[tuple[GridLevel, range]]:
        """Each level, and where its parameters are in the table."""
        start = 0
        for level in self.levels:
            stop = start + min(self._vertices(level), level.table_size) * self.features
            yield level, range(start, stop)
            start = stop

    def _sides(self, level: GridLevel) -> list[int]:
        return [math.ceil(2 * (cells + self.normal_offset)) + 2 for cells in level.resolution]

    def _vertices(self, level: GridLevel) -> int:
        return 2 * math.prod(self._sides(level))

    def _lattice(self, level: GridLevel, span: range) -> Lattice:
        sides = self._sides(level)
        dense = self._vertices(level) <= level.table_size
        # The primes are those of Müller et al.
        strides = (1, sides[0], sides[0] * sides[1]) if dense else (1, 2654435761, 805459861)
        # Lifting the lookup gives the two sides of a thin slab different cells.
        reach = [min(1, cells / FULL_LIFT_RESOLUTION) for cells in level.resolution]
        return Lattice(
            resolution=mi.Vector3f(level.resolution),
            reach=mi.Vector3f(reach),
            sides=mi.Vector3u(sides),
            strides=mi.Vector3u(strides),
            hash_mask=mi.UInt32(0 if dense else level.table_size - 1),
            first_entry=mi.UInt32(span.start // self.features),
        )

    def _blend(
        self,
        table: mi.Float,
        lattice: Lattice,
        lookup: GridLookup,
        normal: mi.Vector3f,
        back: mi.Bool,
    ) -> list[mi.Float]:
        """The features of one level."""
        position, active = lookup
        corners = simplex_corners if self.interpolation == "simplex" else cube_corners
        lift = self.normal_offset * (1 + normal * lattice.reach)
        point = dr.fma(mi.Vector3f(position & active) + 1, lattice.resolution, mi.Vector3f(lift))
        cell = dr.clip(mi.Vector3i(point), 0, mi.Vector3i(lattice.sides) - 2)
        lower = mi.Vector3u(cell) * lattice.strides
        # The two faces of a single sheet share no entries at all.
        lower.z += dr.select(back, lattice.sides.z * lattice.strides.z, 0)
        upper = lower + lattice.strides

        blend = [mi.Float(0)] * self.features
        for corner, weight in corners(point - mi.Vector3f(cell)):
            x, y, z = map(dr.select, corner, upper, lower)
            entry = dr.select(lattice.hash_mask == 0, x + y + z, (x ^ y ^ z) & lattice.hash_mask)
            shape = (self.features, dr.width(entry, active))
            entry += lattice.first_entry
            values = dr.gather(array_type("ArrayXf"), table, entry, active, shape=shape)
            blend = [dr.fma(values[i], weight, blend[i]) for i in range(self.features)]
        return blend

    def __call__(
        self, table: mi.Float, lookups: Sequence[GridLookup], normal: mi.Vector3f, back: mi.Bool
    ) -> list[mi.Float]:
        """The features of each level, at its own one of ``lookups``, within the caller's kernel."""
        return [
            feature
            for (level, span), lookup in zip(self.spans(), lookups, strict=True)
            for feature in self._blend(table, self._lattice(level, span), lookup, normal, back)
        ]

    def matrix(
        self, table: mi.Float, lookups: Sequence[GridLookup], normal: mi.Vector3f, back: mi.Bool
    ) -> mi.TensorXf:
        """The same features as rows. Levels share their code, so its gradient compiles quickly."""
        count = dr.width(lookups, normal, back)
        dr.eval(lookups, normal, back)
        lane = dr.arange(mi.UInt32, count * len(self.levels))
        row = lane // count
        column = lane - row * count

        def spread(value: Any) -> Any:
            return dr.gather(type(value), value, column)

        (lattice, lookup), *others = (
            (self._lattice(level, span), (mi.Point3f(spread(position)), spread(active)))
            for (level, span), (position, active) in zip(self.spans(), lookups, strict=True)
        )
        for index, other in enumerate(others, 1):
            lattice, lookup = dr.select(row == index, other, (lattice, lookup))
        features = self._blend(table, lattice, lookup, spread(normal), spread(back))
        flat = dr.empty(mi.Float, count * self.output_size)
        for index, feature in enumerate(features):
            target = (row * self.features + index) * count + column
            dr.scatter(flat, feature, target, mode=dr.ReduceMode.Permute)
        return mi.TensorXf(flat, (self.output_size, count))
