"""Lets the frames of a moving camera share their correction, so that walls do not boil.

The cache's error belongs to the surfaces, and not to a view. Each pixel looks its surface up in
the frame before, and keeps a running mean, as temporal antialiasing does.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, take
from neural_radiosity.camera.layers import GBuffer

from .raster import Rectangle

EARLIER_WEIGHT = 0.75
# These are shares of the distance in view. The earlier pixel must show a point so near, and its
# camera must have been so near, or it has seen other detail.
LARGEST_GAP = 0.03
LARGEST_MOVE = 0.15
LEAST_COSINE = 0.9  # between the normals
REACH = 2  # pixels beyond a tile from which it may be read


def _rays(sensor: mi.Sensor, place: mi.Point2f) -> mi.Ray3f:
    """Through the middle of the lens, from places on the film, in pixels."""
    film = sensor.film()
    offset = mi.Point2f(film.crop_offset())
    size = mi.Vector2f(film.crop_size())
    dr.make_opaque(offset, size)
    return sensor.sample_ray_differential(0.0, 0.5, (place - offset) / size, mi.Point2f(0.5))[0]


@dataclass
class Projection:
    """From the scene to the film."""

    origin: mi.Point3f
    matrix: mi.Matrix4f  # of the offsets from ``origin``

    @staticmethod
    def of(sensor: mi.Sensor, distance: float) -> Projection:
        """Fitted to points on some rays (the direct linear transform), so it serves any lens."""
        size = np.array(sensor.film().size())
        places = np.array(list(itertools.product((0, 0.5, 1), repeat=2)))
        ray = _rays(sensor, mi.Point2f(columns(places * size)))
        starts = np.array(ray.o, float).T
        directions = np.array(ray.d, float).T
        points = np.vstack([starts + share * distance * directions for share in (0.5, 2)])
        origin = points.mean(axis=0)
        points = np.column_stack([(points - origin) / distance, np.ones(len(points))])
        x, y = np.tile(places, (2, 1)).T[..., None]
        equations = np.block([[points, 0 * points, -x * points], [0 * points, points, -y * points]])
        rows = np.linalg.svd(equations)[2][-1].reshape(3, 4)
        rows[:2] *= size[:, None]
        rows[:, :3] /= distance
        matrix = mi.Matrix4f([*rows.tolist(), [0, 0, 0, 1]])
        projection = Projection(mi.Point3f(origin.tolist()), matrix)
        dr.make_opaque(projection)
        return projection

    def __call__(self, position: mi.Point3f) -> mi.Point2f:
        projected = self.matrix @ mi.Vector4f(*(position - self.origin), 1)
        return mi.Point2f(projected.xy / projected.z)


@dataclass
class Surfaces:
    """What each pixel of a tile shows, and its correction."""

    position: mi.Point3f  # in a mirror, that of the image
    normal: mi.Vector3f
    correction: mi.Vector3f


@dataclass
class ShownTile:
    """One tile of a frame."""

    area: Rectangle
    triple: int  # of the film's channels
    eye: mi.Point3f
    projection: Projection
    surfaces: Surfaces

    def may_show(self, places: np.ndarray) -> bool:
        """Whether any of some ``places`` (2, N) on the film is near this tile."""
        x, y = places
        area = self.area
        across = np.abs(x - area.left - area.width / 2) < area.width / 2 + REACH
        down = np.abs(y - area.top - area.height / 2) < area.height / 2 + REACH
        return bool(np.any(across & down))

    def look_up(self, now: Surfaces, distance: mi.Float) -> tuple[mi.Vector3f, mi.Float]:
        """The bilinear sum of the corrections of the same surface, and that of their weights."""
        area = self.area
        corner = mi.Point2f(area.left + 0.5, area.top + 0.5)
        size = mi.Vector2f(area.width, area.height)
        dr.make_opaque(corner, size)
        place = self.projection(now.position) - corner
        total = mi.Vector3f(0)
        weights = mi.Float(0)
        for offset in itertools.product((0, 1), repeat=2):
            pixel = dr.floor(place) + offset
            inside = dr.all((pixel >= 0) & (pixel < size))
            then = take(self.surfaces, mi.UInt32((pixel.y * size.x + pixel.x) & inside))
            is_same = inside & (dr.norm(then.position - now.position) < LARGEST_GAP * distance)
            is_same &= dr.dot(then.normal, now.normal) > LEAST_COSINE
            weight = dr.prod(1 - dr.abs(place - pixel)) & is_same
            total += weight * then.correction
            weights += weight
        return total, weights


class History:
    """Serves the frames of one cache in one scene, one after another."""

    def __init__(self) -> None:
        self.earlier: list[ShownTile] = []
        self.latest: list[ShownTile] = []

    def next_frame(self) -> None:
        self.earlier = self.latest
        self.latest = []

    def shared(
        self,
        sensor: mi.Sensor,
        area: Rectangle,
        triple: int,
        gbuffer: GBuffer,
        correction: mi.Vector3f,
    ) -> mi.Vector3f:
        """The ``correction`` of a tile's pixels, blended with those of the earlier frames."""
        distance = gbuffer.distance
        dr.eval(gbuffer, correction)
        ray = _rays(sensor, area.centres())
        now = Surfaces(ray(distance), gbuffer.normal, correction)
        eye = mi.Point3f(sensor.world_transform().translation())
        dr.make_opaque(now, eye)

        total = mi.Vector3f(0)
        weights = mi.Float(0)
        earlier = [each for each in self.earlier if each.triple == triple]
        if len(earlier) > 1:
            places = np.array(earlier[0].projection(now.position))
            earlier = [each for each in earlier if each.may_show(places)]
        for tile in earlier:
            found, weight = tile.look_up(now, distance)
            is_near = dr.norm(eye - tile.eye) < LARGEST_MOVE * distance
            total += found & is_near
            weights += weight & is_near
            dr.eval(total, weights)
        change = (total - weights * correction) / dr.maximum(weights, 1)  # tiles overlap
        now.correction = correction + EARLIER_WEIGHT * change
        dr.eval(now)

        if (typical := dr.mean(distance)[0]) > 0:
            self.latest.append(ShownTile(area, triple, eye, Projection.of(sensor, typical), now))
        return now.correction
