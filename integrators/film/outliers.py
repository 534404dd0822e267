"""Keeps light that is far brighter than its surroundings from being blurred over them."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from .estimate import Estimate
from .raster import Raster, packed

OUTLIER = 4.0  # times the light of a pixel's surroundings
SURROUNDINGS = 3  # their distance in pixels, which is beyond the reach of a pixel filter
DARK_SPECK = 0.3  # the share by which a correction may leave a pixel darker than all around it
AGREEING = 2.5  # the excess is a highlight, and no firefly, if it is worth so many samples


def without_dark_specks(raster: Raster, corrected: mi.Vector3f, before: mi.Vector3f) -> mi.Vector3f:
    """No pixel ends far darker than both its neighbours and what it was ``before`` correction.

    A firefly of the residual can be negative, and would leave a black pixel.
    """
    table = packed(corrected, mi.Float(0))
    dr.eval(table)
    darkest = before
    for lane, inside, _ in raster.neighbours():
        other = dr.gather(mi.Vector4f, table, lane, inside).xyz
        darkest = dr.select(inside, dr.minimum(darkest, other), darkest)
    return dr.maximum(raster.own(table).xyz, darkest - DARK_SPECK * dr.abs(darkest))


def outlier_limit(raster: Raster, brightness: mi.Float, darkness: mi.Float) -> mi.Float:
    root = dr.sqrt(dr.sqrt(dr.maximum(brightness, 0)))  # so that no one neighbour sways the mean
    return OUTLIER * (raster.around(root, SURROUNDINGS) ** 4 + darkness)


def separate_outliers(
    raster: Raster, estimate: Estimate, limit: mi.Float
) -> tuple[Estimate, mi.Vector3f, Estimate]:
    """The light up to ``limit``, the excess that is a highlight, and that which is a firefly.

    In a highlight, the excess of a pixel and its neighbours is well above all of their noise.
    """
    size = dr.max(dr.abs(estimate.mean))
    share = dr.select(size > limit, 1 - limit / size, 0)
    excess = estimate * share
    table = packed(excess.mean, estimate.variance & (share > 0))
    dr.eval(table)
    taps = raster.neighbours()
    pooled = raster.own(table) + sum(dr.gather(mi.Vector4f, table, at, on) for at, on, _ in taps)
    agreed = dr.select(dr.squared_norm(pooled.xyz) > AGREEING * pooled.w, 1.0, 0.0)
    bounded = estimate * (1 - share)
    bounded.variance &= share * agreed == 0  # a highlight reaches the limit whatever its noise
    return bounded, excess.mean * agreed, excess * (1 - agreed)
