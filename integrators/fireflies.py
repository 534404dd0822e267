"""Limits the one sample of a pixel that found far more light than all its others."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.paths import Light

from .groups import Groups

FEWEST_SAMPLES = 8
LEAST_RATIO = 40


def without_fireflies(light: Light, groups: Groups, typical: mi.Float) -> mi.Spectrum:
    """The radiance of each sample, with outliers among the traced bounces scaled down.

    The limit grows with the pixel's samples, so the light that is lost goes to zero. What the
    eye sees, directly or in a mirror, is never limited, and nor is its direct light.
    """
    if groups.size < FEWEST_SAMPLES:
        return light.total()
    spp = mi.Float(groups.per_sample(groups.sample_counts()))
    level = dr.max(light.total()) + dr.zeros(mi.Float, dr.width(spp))  # an empty view is a constant
    dr.eval(level)
    others = dr.maximum(groups.per_sample(groups.sums(level)) - level, 0) / (spp - 1)
    limit = dr.maximum(LEAST_RATIO, spp / 4) * (others + typical)
    brightest = dr.max(light.later)
    return light.first + light.later * dr.select(
        (brightest > limit) & (typical > 0), limit / brightest, 1
    )
