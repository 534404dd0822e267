"""Finds the sides of each surface that a visitor can see. Baking both would double the file."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, take
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.samples import Dimension, Samples, mix
from neural_radiosity.transport.walks.diffuse import diffuse_direction

from .tessellation import Triangles

WALKS = 2**13
WALK_LENGTH = 8
RAYS = 2**21  # for each side of all triangles together, but from 2 to 256 for each


def _pieces(faces: np.ndarray) -> np.ndarray:
    """A label for each face, which connected faces share."""
    labels = np.arange(faces.max() + 1)
    while np.ptp(labels[faces], axis=1).any():
        corners = labels[faces]
        np.minimum.at(labels, corners.ravel(), np.repeat(corners.min(axis=1), 3))
        while not np.array_equal(labels, labels[labels]):
            labels = labels[labels]
    return labels[faces[:, 0]]


def _viewpoints(scene: mi.Scene, bounds: GridBounds) -> mi.Point3f:
    """Points of the space that random walks from the sensors reach, through glass too."""
    points = []
    lane = dr.arange(mi.UInt32, WALKS)
    for sensors in [[each] for each in scene.sensors()] or [[]]:
        start = Viewpoint.of(scene, sensors).position
        samples = Samples.grouped(mi.UInt32(0), lane)
        inside = mi.Vector3f(*samples.square(0), samples.line(1)) * 2 - 1
        ray = mi.Ray3f(start, dr.normalize(bounds.center + bounds.radius * inside - start))
        for depth in range(WALK_LENGTH):
            samples = samples.fork(dr.opaque(mi.UInt32, depth))
            dr.make_opaque(ray, samples)
            si = scene.ray_intersect(ray)
            distance = dr.minimum(si.t, 4 * bounds.radius) * samples.line(Dimension.DISTANCE)
            points.append(np.array(ray(distance)))
            bounced = si.spawn_ray(diffuse_direction(si, samples))
            ray = dr.select(si.is_valid(), bounced, ray)
    return mi.Point3f(columns(np.hstack(points).T))


def seen_sides(
    scene: mi.Scene, bounds: GridBounds, mesh: Triangles
) -> tuple[np.ndarray, np.ndarray]:
    """For each face, whether its piece is seen from the front, and whether from the back."""
    viewpoints = _viewpoints(scene, bounds)
    pieces = _pieces(mesh.faces)
    repeats = int(np.clip(RAYS // len(pieces), 2, 256))
    lane = dr.arange(mi.UInt32, repeats * len(pieces))
    a, b, c, normal = (
        take(mi.Vector3f(columns(rows)), lane // repeats)
        for rows in (*np.moveaxis(mesh.corners(), 1, 0), mesh.face_normals())
    )
    u, v = mi.warp.square_to_uniform_triangle(Samples.grouped(mi.UInt32(1), lane).square(0))
    start = dr.zeros(mi.Interaction3f)
    start.p = a + u * (b - a) + v * (c - a)
    start.n = normal
    ray = start.spawn_ray_to(take(viewpoints, mix(lane, 0) % dr.width(viewpoints)))
    side = np.array(dr.select(scene.ray_test(ray), 0, dr.dot(ray.d, normal))).reshape(-1, repeats)
    front, back = (np.isin(pieces, pieces[(sign * side > 0).any(axis=1)]) for sign in (1, -1))
    return front, back
