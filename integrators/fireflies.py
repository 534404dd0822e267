"""Limits the one sample of a pixel that found far more light than all its others."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.paths import Light

FEWEST_SAMPLES = 8
LEAST_RATIO = 24


def without_fireflies(light: Light, spp: int, typical: mi.Float) -> mi.Spectrum:
    """The radiance of each sample, with outliers among the traced bounces scaled down.

    ``spp`` consecutive lanes form a pixel. The limit grows with ``spp``, so the light that is lost
    goes to zero. What the first hit emits or reflects directly is never limited.
    """
    if spp < FEWEST_SAMPLES:
        return light.total()
    level = dr.max(light.total())
    dr.eval(level)
    pixel = dr.arange(mi.UInt32, dr.width(level)) // dr.opaque(mi.UInt32, spp)
    pixel_sum = dr.gather(mi.Float, dr.block_sum(level, spp), pixel)
    others = dr.maximum(pixel_sum - level, 0) * dr.opaque(mi.Float, 1 / (spp - 1))
    limit = dr.opaque(mi.Float, max(LEAST_RATIO, spp / 4)) * (others + typical)
    brightest = dr.max(light.later)
    return light.first + light.later * dr.select(
        (brightest > limit) & (typical > 0), limit / brightest, 1
    )
