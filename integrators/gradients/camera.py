"""Derivatives by the camera: central differences of the cached light, ray by ray.

The light in the scene stays as it is, so a pixel changes only because its rays do. A difference
over a pixel's width holds textures, silhouettes, mirror images and media alike.
"""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.samples import Dimension, Samples

from .lobes import propagate
from .perturbations import random_axis

STEP = 0.5  # pixels to either side
LEAST_STEP = 1e-4  # of the distance, for sensors whose rays have no differentials


def _steps(context: SceneContext, ray: mi.RayDifferential3f) -> tuple[mi.Float, mi.Float]:
    """How far to move an origin, and to turn a direction, for STEP at the median distance.

    All rays get the same. Otherwise the two sides of a silhouette would count unequally.
    """
    distance = context.scene.ray_intersect_preliminary(ray).t
    pixel_width = dr.norm(ray.o_x - ray.o + distance * (ray.d_x - ray.d))
    distances, widths = np.array(mi.Vector2f(distance, pixel_width))
    found = np.isfinite(distances)
    if not found.any():  # only the sky is seen, so the scale is arbitrary
        distances = np.ones(1)
        widths = np.array(dr.norm(ray.d_x - ray.d))
    else:
        distances = distances[found]
        widths = widths[found]
    typical = np.median(distances)
    angle = max(STEP * np.median(widths) / typical * ray.has_differentials, LEAST_STEP)
    return dr.opaque(mi.Float, angle * typical), dr.opaque(mi.Float, angle)


def differentiate_rays(
    context: SceneContext,
    radiance: Callable[[mi.Ray3f, Samples], mi.Spectrum],
    attached: mi.RayDifferential3f,
    samples: Samples,
    adjoint: mi.Spectrum | None,
) -> mi.Spectrum:
    """∂L/∂o · ∂o + ∂L/∂d · ∂d for rays (o, d). With an ``adjoint``, backpropagate that instead.

    Each ray differences ``radiance`` along one random axis across it, with the same samples on
    both sides. In media, it also does so along itself.
    """
    shift, turn = _steps(context, attached)
    ray = mi.Ray3f(dr.detach(attached))
    across = random_axis(ray.d, samples.fork(0).line(Dimension.ALPHA))

    def difference(origin_step: mi.Vector3f, direction_step: mi.Vector3f) -> mi.Spectrum:
        sides = []
        for sign in (1, -1):
            moved = mi.Ray3f(ray)
            moved.o = ray.o + sign * origin_step
            moved.d = dr.normalize(ray.d + sign * direction_step)
            sides.append(radiance(moved, samples))
        return (sides[0] - sides[1]) / 2

    none = mi.Vector3f(0)
    # The factor 2 is for the other axis across the ray.
    by_origin = 2 * difference(shift * across, none) / shift
    by_direction = 2 * difference(none, turn * across) / turn
    by_advance = mi.Spectrum(0)
    if context.features.media:
        by_advance = difference(shift * ray.d, none) / shift
    with dr.resume_grad():
        light = by_origin * dr.dot(attached.o, across)
        light += by_direction * dr.dot(attached.d, across)
        light += by_advance * dr.dot(attached.o, ray.d)
        return propagate(light, adjoint)
