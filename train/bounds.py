"""The part of a scene that the grid covers. ``scene.bbox()`` would count empty ground too."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import take
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.walks.diffuse import diffuse_direction
from neural_radiosity.transport.walks.points import surface_record
from neural_radiosity.transport.walks.starting_rays import Rays

BOUNDS_RAYS = 2**13  # enough for the 0.5% quantiles of their hits
CANDIDATE_NORMALS = 256  # among which the commonest is looked for
PARALLEL_WITHIN = np.radians(0.2)  # a wall that is this far off still lies in a few edge cells


def robust_bounds(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Centre and half side of a cube around the bulk of ``points``, whatever their outliers."""
    if len(points) == 0:
        return np.zeros(3), 1.0
    median = np.median(points, axis=0)
    # At most twice as far as 60% of the points reach, so that a vast ground plane is left out.
    reach = 2 * np.quantile(np.abs(points - median).max(axis=1), 0.6)
    low, high = np.quantile(points, [0.005, 0.995], axis=0)
    low = np.maximum(low, median - reach)
    high = np.minimum(high, median + reach)
    return (low + high) / 2, float((high - low).max() / 2) or 1.0


def _commonest(directions: np.ndarray) -> np.ndarray:
    """The direction, up to its sign, that most of the others share."""
    candidates = directions[:: len(directions) // CANDIDATE_NORMALS + 1]
    votes = (np.abs(candidates @ directions.T) > np.cos(PARALLEL_WITHIN)).sum(axis=1)
    return candidates[votes.argmax()]


def wall_axes(normals: np.ndarray) -> np.ndarray:
    """Orthonormal rows along the commonest of ``normals``, and the commonest one normal to it."""
    if len(normals) == 0:
        return np.eye(3)
    first = _commonest(normals)
    square = normals[np.abs(normals @ first) < np.sin(PARALLEL_WITHIN)]
    found = [first, _commonest(square)] if len(square) else [first]
    return np.linalg.qr(np.transpose(found), mode="complete")[0].T


def _intersect(context: SceneContext, ray: mi.Ray3f) -> mi.SurfaceInteraction3f:
    """By way of a kernel that training needs anyway."""
    hit = context.scene.ray_intersect_preliminary(ray)
    return surface_record(context, ray, hit, mi.Bool(True))[0]


def grid_bounds(context: SceneContext, starts: Rays, aligned: bool) -> GridBounds:
    """A cube around the places where surfaces see each other, which is where light has detail.

    If ``aligned``, its axes follow the scene's walls.
    """
    lane = dr.arange(mi.UInt32, BOUNDS_RAYS)
    rays = take(starts, lane)
    samples = Samples.grouped(mi.UInt32(0), lane)
    ray = mi.Ray3f(rays.origin, rays.direction)
    hits = []
    intersect = context.frozen(_intersect)
    for depth in range(2):
        bounce_samples = samples.fork(dr.opaque(mi.UInt32, depth))
        dr.make_opaque(ray)
        si = intersect(ray)
        ray = si.spawn_ray(diffuse_direction(si, bounce_samples))
        position = dr.select(si.is_valid(), si.p, dr.nan)
        ray.o = dr.select(si.is_valid(), ray.o, 0)
        dr.eval(ray, position, si.n)
        vectors = (np.array(vector, np.float64).T for vector in (position, si.n))
        hits.append(np.hstack([np.broadcast_to(rows, (BOUNDS_RAYS, 3)) for rows in vectors]))
    first, second = (np.isfinite(rows).all(axis=1) for rows in hits)
    if (mutual := first & second).sum() < BOUNDS_RAYS // 100:  # as for a lone convex object
        points, normals = np.hsplit(hits[0][first], 2)
    else:
        points, normals = np.hsplit(np.vstack([rows[mutual] for rows in hits]), 2)
    axes = wall_axes(normals) if aligned else np.eye(3)
    center, radius = robust_bounds(points @ axes.T)
    bounds = GridBounds(
        center=mi.Point3f((center @ axes).tolist()),
        axes=mi.Matrix3f(axes.tolist()),
        radius=mi.Float(radius),
    )
    dr.make_opaque(bounds)
    return bounds
