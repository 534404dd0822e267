"""Caustics as sums of photons, in sparse cubic cells of several sizes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from .field import Query
from .table import Table

FINEST_LEVEL = 5  # each level halves the cells
COARSE_CELLS = 2**11  # along each axis of the space that keys can name
# The two faces of a wall have cells of their own: the one that faces this way, and the other.
SIDE_AXIS = (0.53, 0.71, 0.46)


def cell_key(side: Any, level: Any, x: Any, y: Any, z: Any) -> Any:
    """52 bits, so that a file can hold them as doubles. It serves NumPy and Dr.Jit alike."""
    return side | level << 1 | x << 4 | y << 20 | z << 36


def key_parts(key: Any) -> tuple[Any, ...]:
    return key & 1, key >> 1 & 7, key >> 4 & 0xFFFF, key >> 20 & 0xFFFF, key >> 36


def sidedness(facing: mi.Vector3f) -> mi.Float:
    return dr.dot(facing, mi.Vector3f(SIDE_AXIS))


def tint(query: Query) -> mi.Spectrum:
    """What photons are divided by and their sums multiplied by, so that textures stay sharp."""
    return query.albedo + 0.1 * query.glossy


def cross_section(normal: mi.Vector3f, offset: mi.Float) -> mi.Float:
    """The area in which a plane cuts the unit cube, at ``offset`` from the cube's centre."""
    size = dr.abs(normal)
    a, c = dr.max(size), dr.min(size)
    b, c = dr.maximum(dr.sum(size) - a - c, 0.01), dr.maximum(c, 0.01)

    def ramp(t: mi.Float) -> mi.Float:
        return dr.square(dr.clip(t + c / 2, 0, c)) / (2 * c) + dr.maximum(t - c / 2, 0)

    def below(t: mi.Float) -> mi.Float:
        return (ramp(t + b / 2) - ramp(t - b / 2)) / b

    return (below(offset + a / 2) - below(offset - a / 2)) / a


@dataclass
class Cells:
    """Where the cells are."""

    center: mi.Point3f
    size: mi.Float  # of the coarsest

    def coordinates(self, position: mi.Point3f) -> tuple[mi.Vector3f, mi.Bool]:
        """In coarsest cells, and whether keys reach that far."""
        offset = mi.Vector3f(position - self.center) / self.size
        return offset + COARSE_CELLS / 2, dr.all(dr.abs(offset) < COARSE_CELLS / 2 - 4)

    @staticmethod
    def key(side: mi.Bool, level: mi.UInt32 | int, point: mi.Vector3f) -> mi.UInt64:
        """That of the cell around ``point``, which is in cells of that level."""
        parts = dr.select(side, 1, 0), level, *mi.Vector3i(point)
        return cell_key(*(mi.UInt64(mi.UInt32(part)) for part in parts))


@dataclass
class Caustics:
    """Each cell holds radiance times area, for a white surface. Every level holds all the light.

    The fourth number of a coarsest cell is the level to read there.
    """

    cells: Cells
    table: Table
    photons: mi.Float  # how many were sent

    @dr.syntax
    def radiance(self, query: Query, active: mi.Bool, finest: int = FINEST_LEVEL) -> mi.Spectrum:
        point, in_reach = self.cells.coordinates(query.position)
        side, on_surface = sidedness(query.facing) > 0, dr.any(query.facing != 0)
        coarse, lit = self.table.find(Cells.key(side, 0, point), active & in_reach & on_surface)
        level = dr.minimum(mi.UInt32(coarse.w), finest)
        scale = mi.Float(1 << level)
        point = point * scale
        lowest = dr.floor(point - 0.5) + 0.5
        corner, light, area = mi.UInt32(0), mi.Vector3f(0), mi.Float(0)
        while dr.hint(lit & (corner < 8), label="caustic cells", exclude=[self, query]):
            center = lowest + mi.Vector3f(mi.Vector3u(corner, corner >> 1, corner >> 2) & 1)
            weight = dr.prod(1 - dr.abs(point - center))
            held, _ = self.table.find(Cells.key(side, level, center), lit)
            light += weight * mi.Vector3f(held.xyz)
            area += weight * cross_section(query.facing, dr.dot(query.facing, point - center))
            corner += 1
        density = (light / (area * dr.square(self.cells.size / scale))) & lit
        return tint(query) * mi.Spectrum(list(density)[: len(query.albedo)])
