"""Finds the part of a scene that the grid should cover."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import as_recorded
from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.scenes.bounds import robust_bounds, wall_axes
from neural_radiosity.transport.lanes import take
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.split import Split

from .origins import Rays
from .points import record_of

BOUNDS_RAYS = 2**13


def _intersect(scene: mi.Scene, ray: mi.Ray3f) -> mi.SurfaceInteraction3f:
    """By way of a kernel that training needs anyway."""
    hit = scene.ray_intersect_preliminary(ray)
    return record_of(Split(Architecture()), ray, hit, mi.Bool(True))[0]


def inhabited_bounds(
    scene: mi.Scene, starts: Rays, aligned: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """A cube around the places where surfaces see each other, which is where light has detail.

    Returns its centre, axes and half side. If ``aligned``, the axes follow the scene's walls.
    """
    lane = dr.arange(mi.UInt32, BOUNDS_RAYS)
    rays, samples = take(starts, lane), Samples.grouped(mi.UInt32(0), lane)
    ray, hits = mi.Ray3f(rays.origin, rays.direction), []
    intersect = as_recorded(_intersect)
    for depth in range(2):
        dr.make_opaque(ray, direction_sample := samples.square(depth))
        si = intersect(scene, ray)
        outward = mi.warp.square_to_cosine_hemisphere(direction_sample)
        ray = si.spawn_ray(si.to_world(dr.mulsign(outward, si.wi.z)))
        position = dr.select(si.is_valid(), si.p, dr.nan)
        ray.o = dr.select(si.is_valid(), ray.o, 0)
        dr.eval(ray, position, si.n)
        vectors = (np.array(vector, np.float64).T for vector in (position, si.n))
        hits.append(np.hstack([np.broadcast_to(rows, (BOUNDS_RAYS, 3)) for rows in vectors]))
    first, second = (np.isfinite(rows).all(axis=1) for rows in hits)
    if (mutual := first & second).sum() < BOUNDS_RAYS // 100:
        points, normals = np.hsplit(hits[0][first], 2)
    else:
        points, normals = np.hsplit(np.vstack([rows[mutual] for rows in hits]), 2)
    axes = wall_axes(normals) if aligned else np.eye(3)
    center, radius = robust_bounds(points @ axes.T)
    return center @ axes, axes, radius
