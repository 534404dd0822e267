"""The photon map: caustics as sums of photons, in sparse cubic cells of several sizes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.nn.channels import Channels
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import tint

from .hash_table import HashTable

FINEST_LEVEL = 5  # each level halves the cells
BLURRED_LEVEL = 1
VOLUME_CODE = 7  # stands for the level in the keys of cells in media, which have one size only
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


def henyey_greenstein(mean_direction: mi.Vector3f, direction: mi.Vector3f) -> mi.Float:
    """The density of that lobe whose mean direction has this length g, and this axis."""
    g = 0.999 * mean_direction  # a single ray must not give a delta function
    squared = dr.squared_norm(g)
    return dr.inv_four_pi * (1 - squared) * dr.rsqrt(1 + squared - 2 * dr.dot(g, direction)) ** 3


def _nearest_cell(point: mi.Vector3f, corner: mi.UInt32) -> tuple[mi.Vector3f, mi.Float]:
    """The centre of one of the eight cells around ``point``, and its trilinear weight."""
    step = mi.Vector3u(corner, corner >> 1, corner >> 2) & 1
    center = dr.floor(point - 0.5) + 0.5 + mi.Vector3f(step)
    return center, dr.prod(1 - dr.abs(point - center))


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
        parts = [dr.select(mi.Bool(side), 1, 0), level, x, y, z]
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

    volume_scale: mi.Float | None = None  # cells in media along a coarsest one, if there are any

    def share_within(self, bounces: mi.Int32) -> mi.Float:
        index = mi.UInt32(dr.clip(bounces, 0, COUNTED_BOUNCES - 1))
        return dr.gather(mi.Float, self.shares_within, index)

    def radiance(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum:
        on_surfaces = self._density(channels, query, active, FINEST_LEVEL)
        return on_surfaces + self.in_scattered(channels, query, active)

    def blurred_radiance(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum:
        on_surfaces = self._density(channels, query, active, BLURRED_LEVEL)
        return on_surfaces + self.in_scattered(channels, query, active)

    def in_scattered(self, channels: Channels, query: Query, active: mi.Bool) -> mi.Spectrum:
        if self.volume_scale is None:
            return mi.Spectrum(0)
        fluence, lobe = self.fluence_and_lobe(query, active)
        return channels.from_bands(fluence * lobe, query.wavelengths)

    @dr.syntax
    def fluence_and_lobe(self, query: Query, active: mi.Bool) -> tuple[mi.Vector3f, mi.Float]:
        """In a medium, from the eight nearest cells. See ``volume``."""
        point, in_reach = self.cells.coordinates(query.position)
        point = point * self.volume_scale
        inside = active & in_reach & query.in_medium

        corner = mi.UInt32(0)
        light = mi.Vector3f(0)
        moment = mi.Vector3f(0)
        while dr.hint(inside & (corner < 8), label="photons in media", exclude=[self, query]):
            center, weight = _nearest_cell(point, corner)
            key = Cells.key(False, VOLUME_CODE, center)
            light += weight * mi.Vector3f(self.table.find(key, inside)[0].xyz)
            moment += weight * mi.Vector3f(self.table.find(key | 1, inside)[0].xyz)
            corner += 1

        fluence = light / (self.cells.size / self.volume_scale) ** 3
        lobe = henyey_greenstein(moment / (grey(light) + 1e-30), query.direction)
        return fluence, lobe & inside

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
        corner = mi.UInt32(0)
        light = mi.Vector3f(0)
        area = mi.Float(0)
        while dr.hint(lit & (corner < 8), label="photon map", exclude=[self, query]):
            center, weight = _nearest_cell(point, corner)
            held, _ = self.table.find(Cells.key(side, level, center), lit)
            light += weight * mi.Vector3f(held.xyz)
            area += weight * cross_section(normal, dr.dot(normal, point - center))
            corner += 1
        density = (light / (area * dr.square(self.cells.size / scale))) & lit
        return tint(query) * channels.from_bands(density, query.wavelengths)
