"""The photon map: caustics as sums of photons, in sparse cubic cells of several sizes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.channels import Channels
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import tint

from .hash_table import HashTable

FINEST_LEVEL = 5  # each level halves the cells
BLURRED_LEVEL = 1
COUNTED_BOUNCES = 16  # a photon with this many or more counts as having one less
COARSE_CELLS = 2**11  # along each axis of the space that keys can name
# The two faces of a wall have separate cells, told apart by their normal's sign along this axis.
SIDE_AXIS = (0.53, 0.71, 0.46)


def cell_key(side: Any, level: Any, x: Any, y: Any, z: Any) -> Any:
    """52 bits, so that a file can hold them as doubles. It serves NumPy and Dr.Jit alike."""
    return side | level << 1 | x << 4 | y << 20 | z << 36


def key_parts(key: Any) -> tuple[Any, ...]:
    return key & 1, key >> 1 & 7, key >> 4 & 0xFFFF, key >> 20 & 0xFFFF, key >> 36


def side_of(geometric_normal: mi.Vector3f) -> mi.Float:
    return dr.dot(geometric_normal, mi.Vector3f(SIDE_AXIS))


def cross_section(normal: mi.Vector3f, offset: mi.Float) -> mi.Float:
    """The area in which a plane cuts the unit cube, at ``offset`` from the cube's centre.

    That is the convolution of three box functions, as wide as the normal's components.
    """
    size = dr.abs(normal)
    a = dr.max(size)
    b = dr.maximum(dr.sum(size) - a - dr.min(size), 0.01)  # b and c are divisors
    c = dr.maximum(dr.min(size), 0.01)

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
        x, y, z = mi.Vector3i(point)
        parts = [dr.select(side, 1, 0), level, x, y, z]
        return cell_key(*(mi.UInt64(mi.UInt32(part)) for part in parts))


@dataclass
class PhotonMap:
    """Each cell holds radiance times area, for a white surface. Every level holds all the light.

    The fourth number of a coarsest cell is the level to read there.
    """

    cells: Cells
    table: HashTable
    photons: mi.Float  # how many were sent
    shares_within: mi.Float  # of all the light, that which took at most 0, 1, 2, ... bounces

    def share_within(self, bounces: mi.Int32) -> mi.Float:
        index = mi.UInt32(dr.clip(bounces, 0, COUNTED_BOUNCES - 1))
        return dr.gather(mi.Float, self.shares_within, index)

    def radiance(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum:
        return self._density(channels, query, active, FINEST_LEVEL)

    def blurred_radiance(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum:
        return self._density(channels, query, active, BLURRED_LEVEL)

    @dr.syntax
    def _density(
        self, channels: Channels, query: Query, active: mi.Bool, finest: int
    ) -> mi.Spectrum:
        """A density estimate: Σ w Φ / Σ w A, over the eight nearest cells with trilinear weights w.

        Φ is a cell's sum, and A the area in which the surface's tangent plane cuts the cell.
        """
        point, in_reach = self.cells.coordinates(query.position)
        normal = query.geometric_normal
        on_surface = ~query.in_medium
        side = side_of(normal) > 0
        coarse, lit = self.table.find(Cells.key(side, 0, point), active & in_reach & on_surface)
        level = dr.minimum(mi.UInt32(coarse.w), finest)
        scale = mi.Float(1 << level)
        point = point * scale
        lowest = dr.floor(point - 0.5) + 0.5
        corner = mi.UInt32(0)
        light = mi.Vector3f(0)
        area = mi.Float(0)
        while dr.hint(lit & (corner < 8), label="photon map", exclude=[self, query]):
            center = lowest + mi.Vector3f(mi.Vector3u(corner, corner >> 1, corner >> 2) & 1)
            weight = dr.prod(1 - dr.abs(point - center))
            held, _ = self.table.find(Cells.key(side, level, center), lit)
            light += weight * mi.Vector3f(held.xyz)
            area += weight * cross_section(normal, dr.dot(normal, point - center))
            corner += 1
        density = (light / (area * dr.square(self.cells.size / scale))) & lit
        return tint(query) * channels.from_bands(density, query.wavelengths)
