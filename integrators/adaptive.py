"""Spends up to half of a frame's samples on the pixels that the first half found noisy."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

FEWEST_SAMPLES = 16
NEIGHBOUR_SHARE = 0.5
NEED_PER_GROUP = 25


def can_adapt(spp: int) -> bool:
    return spp >= FEWEST_SAMPLES and spp % 2 == 0


def _need(radiance: mi.Spectrum, count: int, width: int) -> mi.UInt32:
    """How much each pixel would gain from more samples, on a scale of 1 to about 1000."""
    level = dr.mean(radiance)
    square = dr.square(level)
    dr.eval(level, square)
    per_sample = dr.opaque(mi.Float, 1 / count)
    mean, mean_square = (dr.block_sum(x, count) * per_sample for x in (level, square))
    darkness = dr.exp(dr.mean(dr.log(dr.maximum(mean, 0) + 0.01 * dr.mean(mean) + 1e-18))) / 3
    variance = (mean_square - dr.square(mean)) / (dr.square(mean) + dr.square(darkness))
    own = dr.select(variance > 0, dr.minimum(variance, 30), 0) ** 0.75
    dr.eval(own)

    # A pixel may have missed what its neighbours found.
    pixel, need = dr.arange(mi.UInt32, len(own)), own
    row, size = dr.opaque(mi.UInt32, width), dr.opaque(mi.UInt32, len(own))
    for neighbour in (pixel - 1, pixel + 1, pixel - row, pixel + row):
        theirs = dr.gather(mi.Float, own, neighbour, neighbour < size)
        need = dr.maximum(need, NEIGHBOUR_SHARE * theirs)
    return mi.UInt32(80 * need) + 1


def allocate(radiance: mi.Spectrum, count: int, width: int) -> tuple[mi.UInt32, mi.UInt32]:
    """Share out groups of ``count`` samples: as many as needed, and no more than there are pixels.

    Returns the pixel of each group, and the number of groups of each pixel.
    """
    need = _need(radiance, count, width)
    dr.eval(need)
    pixels = len(need)
    cumulative = dr.cumsum(need)
    total = mi.UInt64(dr.sum(need))
    budget = min(pixels, total[0] // NEED_PER_GROUP + 2)
    size = dr.opaque(mi.UInt64, budget)
    end, start = (mi.UInt32(mi.UInt64(x) * size // total) for x in (cumulative, cumulative - need))
    groups = end - start
    dr.eval(end, groups)
    group = dr.arange(mi.UInt32, budget)
    pixel = mi.UInt32(
        dr.binary_search(0, pixels - 1, lambda i: dr.gather(mi.UInt32, end, i) <= group)
    )
    dr.eval(pixel)
    return pixel, groups
