"""Finds the sides of each surface that a visitor can see. Baking both would double the file."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, take
from neural_radiosity.transport.media.collisions import Eye
from neural_radiosity.transport.samples import Samples, mix
from neural_radiosity.transport.solution import GridBounds
from neural_radiosity.transport.surface import has_lobe

from .tessellation import Triangles

WALKS, WALK_LENGTH = 2**13, 8
RAYS = 2**21  # for each side of all triangles together, but from 2 to 256 for each


def _pieces(faces: np.ndarray) -> np.ndarray:
    """A label for each face, which connected faces share."""
    labels = np.arange(faces.max() + 1)
    while (np.ptp(found := labels[faces], axis=1) > 0).any():
        np.minimum.at(labels, found.ravel(), np.repeat(found.min(axis=1), 3))
        while not np.array_equal(labels, roots := labels[labels]):
            labels = roots
    return labels[faces[:, 0]]


def _viewpoints(scene: mi.Scene, bounds: GridBounds) -> mi.Point3f:
    """Points of the space that random walks from the sensors reach, through glass too."""
    points, lane = [], dr.arange(mi.UInt32, WALKS)
    for sensors in [[each] for each in scene.sensors()] or [[]]:
        eye, samples = Eye.of(scene, sensors).position, Samples.grouped(mi.UInt32(0), lane)
        inside = mi.Vector3f(*samples.square(0), samples.line(1)) * 2 - 1
        ray = mi.Ray3f(eye, dr.normalize(bounds.center + bounds.radius * inside - eye))
        for depth in range(WALK_LENGTH):
            dr.make_opaque(ray, samples := samples.fork(dr.opaque(mi.UInt32, depth)))
            si = scene.ray_intersect(ray)
            points.append(np.array(ray(dr.minimum(si.t, 4 * bounds.radius) * samples.line(1))))
            local = dr.mulsign(mi.warp.square_to_cosine_hemisphere(samples.square(0)), si.wi.z)
            passes = has_lobe(si, mi.BSDFFlags.Transmission) & (samples.line(2) < 0.5)
            bounced = si.spawn_ray(dr.select(passes, ray.d, si.to_world(local)))
            ray = dr.select(si.is_valid(), bounced, ray)
    return mi.Point3f(columns(np.hstack(points).T))


def seen_sides(
    scene: mi.Scene, bounds: GridBounds, mesh: Triangles
) -> tuple[np.ndarray, np.ndarray]:
    """For each face, whether its piece is seen from the front, and whether from the back."""
    viewpoints, pieces = _viewpoints(scene, bounds), _pieces(mesh.faces)
    repeats = int(np.clip(RAYS // len(pieces), 2, 256))
    lane = dr.arange(mi.UInt32, repeats * len(pieces))
    a, b, c, normal = (
        take(mi.Vector3f(columns(rows)), lane // repeats)
        for rows in (*np.moveaxis(mesh.corners(), 1, 0), mesh.face_normals())
    )
    u, v = mi.warp.square_to_uniform_triangle(Samples.grouped(mi.UInt32(1), lane).square(0))
    start = dr.zeros(mi.Interaction3f)
    start.p, start.n = a + u * (b - a) + v * (c - a), normal
    ray = start.spawn_ray_to(take(viewpoints, mix(lane, 0) % dr.width(viewpoints)))
    side = np.array(dr.select(scene.ray_test(ray), 0, dr.dot(ray.d, normal))).reshape(-1, repeats)
    front, back = (np.isin(pieces, pieces[(sign * side > 0).any(axis=1)]) for sign in (1, -1))
    return front, back
