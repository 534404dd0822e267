"""Aims more training walks at the places where the cached light changes quickly."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.model import Model
from neural_radiosity.transport.surface import describe, has_lobe

from .lanes import take
from .origins import Rays

PROBE_DISTANCE = 0.004  # over the length of the ray
DARKNESS = 0.03  # in units of the scene's typical radiance
# A larger change of log radiance makes an edge no harder to learn.
FULL_CONTRAST = 0.3
MOST_COPIES = 20.0


def contrast(scene: mi.Scene, model: Model, rays: Rays) -> np.ndarray:
    """The change of log radiance beside each ray's hit; NaN on mirrors and glass, which hide it."""
    si = scene.ray_intersect(mi.Ray3f(rays.origin, rays.direction))
    active = has_lobe(si, mi.BSDFFlags.Smooth)
    query, frame, reach = describe(si, active), mi.Frame3f(si.n), PROBE_DISTANCE * si.t
    probes = [query.position, query.position + reach * frame.s, query.position + reach * frame.t]
    hidden = si.is_valid() & ~active
    dr.eval(query, probes, active, hidden)

    def log_radiance(position: mi.Point3f) -> np.ndarray:
        radiance = model.radiance(replace(query, position=position), active).smooth
        return np.log(np.array(dr.maximum(dr.mean(radiance) / model.radiance_unit, 0)) + DARKNESS)

    here, *beside = map(log_radiance, probes)
    return np.where(hidden, np.nan, np.hypot(*(beside - here)))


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
    rays = take(starts, mi.UInt32(chosen.astype(np.uint32)))
    dr.eval(rays)
    return rays
