"""Limits the one sample of a pixel that found far more light than all its others."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.paths import Light

from .groups import Groups

FEWEST_SAMPLES = 4
LEAST_RATIO = 40


def without_fireflies(light: Light, groups: Groups, typical: mi.Float) -> Light:
    """``light``, with outliers among the traced bounces scaled down.

    The limit grows with the pixel's samples, so the light that is lost goes to zero. What the
    eye sees, directly or in a mirror, is never limited, and nor is its direct light.
    """
    if groups.size < FEWEST_SAMPLES:
        return light
    spp = mi.Float(groups.per_sample(groups.sample_counts()))
    level = dr.max(light.total())
    others = dr.maximum(groups.per_sample(groups.sums([level])[0]) - level, 0) / (spp - 1)
    limit = dr.maximum(LEAST_RATIO, spp / 4) * (others + typical)
    brightest = dr.max(light.later)
    scale = dr.select((brightest > limit) & (typical > 0), limit / brightest, 1)
    return replace(light, later=light.later * scale)
