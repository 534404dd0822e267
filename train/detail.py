"""Aims more training walks at the places where the cached light changes quickly."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import as_recorded, own_copy
from neural_radiosity.nn.model import Model
from neural_radiosity.transport.lanes import take

from .origins import Rays
from .points import look_along

PROBE_ANGLE = 0.004
DARKNESS = 0.06  # in units of the scene's typical radiance
# A larger change of log radiance makes an edge no harder to learn.
FULL_CONTRAST = 0.6
MOST_COPIES = 20.0


def contrast(scene: mi.Scene, model: Model, rays: Rays) -> np.ndarray:
    """The change of the log of the light, whatever its cause, between each ray and two beside it.

    Textures do not count, since the cache is multiplied by them.
    """
    look = as_recorded(look_along)

    def log_light(direction: mi.Vector3f) -> np.ndarray:
        probes = Rays(rays.origin, direction, rays.medium)
        seen = look(scene, model, probes, dr.opaque(mi.UInt32, 0))
        radiance = model.lookup(seen.query, seen.found()).smooth
        light = dr.sum(radiance) / (dr.sum(seen.query.albedo) + 0.01) / model.radiance_unit
        return np.array(dr.select(seen.found(), dr.log(dr.maximum(light, 0) + DARKNESS), dr.nan))

    frame = mi.Frame3f(rays.direction)
    turned = (dr.normalize(rays.direction + PROBE_ANGLE * axis) for axis in (frame.s, frame.t))
    here, *beside = map(log_light, (rays.direction, *turned))
    return np.nan_to_num(np.hypot(*(beside - here)))


def choose_by_contrast(contrasts: np.ndarray, share: float) -> np.ndarray:
    """As many indices as ``contrasts``: ``share`` of them in proportion to it, the rest evenly."""
    contrasts = np.minimum(contrasts, FULL_CONTRAST, dtype=np.float64)
    if not np.nansum(contrasts):
        return np.arange(len(contrasts))
    relative = np.nan_to_num(contrasts / np.nanmean(contrasts), nan=1.0)
    copies = np.minimum(1 - share + share * relative, MOST_COPIES)
    return np.searchsorted(np.cumsum(copies), (np.arange(len(copies)) + 0.5) * copies.mean())


def favour_detail(scene: mi.Scene, model: Model, starts: Rays, share: float) -> Rays:
    """``starts``, with ``share`` of them moved to the edges of shadows and beams."""
    chosen = choose_by_contrast(contrast(scene, model, starts), share)
    rays = take(starts, own_copy(chosen, mi.UInt32))
    dr.eval(rays)
    return rays
