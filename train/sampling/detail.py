"""Aims more training walks at the places where the cached light changes quickly."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy, take
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.points import cast
from neural_radiosity.transport.walks.starting_rays import Rays

PROBE_ANGLE = 0.004  # radians between the rays that are compared: the jitter of a walk's start
DARKNESS = 0.06  # in units of the scene's typical radiance; changes below it count for little
FULL_CONTRAST = 0.6  # a larger change of log radiance makes an edge no harder to learn
MOST_COPIES = 20.0  # of one ray, so that a lone edge does not take all points


def contrast(context: SceneContext, solution: Solution, rays: Rays) -> np.ndarray:
    """The change of the log of the light, whatever its cause, between each ray and two beside it.

    Textures do not count, since the cache is multiplied by them.
    """

    def log_light(direction: mi.Vector3f) -> np.ndarray:
        seen = cast(context, Rays(rays.origin, direction, rays.medium))
        radiance = solution.evaluated(seen.query, seen.found()).network.smooth
        light = dr.sum(radiance) / (dr.sum(seen.query.albedo) + 0.01) / solution.unit
        return np.array(dr.select(seen.found(), dr.log(dr.maximum(light, 0) + DARKNESS), dr.nan))

    frame = mi.Frame3f(rays.direction)
    turned = (dr.normalize(rays.direction + PROBE_ANGLE * axis) for axis in (frame.s, frame.t))
    own, *beside = map(log_light, (rays.direction, *turned))
    return np.nan_to_num(np.hypot(*(beside - own)))


def resample(weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling: ``count`` indices, in proportion to ``weights``."""
    marks = (np.arange(count) + 0.5) * weights.sum() / count
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def choose_by_contrast(contrasts: np.ndarray, share: float) -> np.ndarray:
    """As many indices as ``contrasts``: ``share`` of them in proportion to it, the rest evenly."""
    contrasts = np.minimum(contrasts, FULL_CONTRAST, dtype=np.float64)
    if not np.nansum(contrasts):
        return np.arange(len(contrasts))
    relative = np.nan_to_num(contrasts / np.nanmean(contrasts), nan=1.0)
    copies = np.minimum(1 - share + share * relative, MOST_COPIES)
    return resample(copies, len(copies))


def favour_detail(context: SceneContext, solution: Solution, starts: Rays, share: float) -> Rays:
    """``starts``, with ``share`` of them moved to the edges of shadows and beams."""
    chosen = choose_by_contrast(contrast(context, solution, starts), share)
    rays = take(starts, own_copy(chosen, mi.UInt32))
    dr.eval(rays)
    return rays
