"""Spends most of a frame's samples on the pixels that the earlier ones found noisy."""

from __future__ import annotations

import itertools

import drjit as dr
import mitsuba as mi

from .groups import Groups

# A pixel of this need gets the whole sample count, if the frame can afford it.
FULL_NEED = 9


def rounds(spp: int) -> tuple[int, int]:
    """The samples that every pixel gets, and how many times as many a second round may spend."""
    if spp >= 64 and spp % 4 == 0:
        return spp // 4, 3
    if spp >= 16 and spp % 2 == 0:
        return spp // 2, 1
    return spp, 0


def need(groups: Groups, radiance: mi.Spectrum, width: int) -> mi.UInt32:
    """How much each pixel would gain from more samples, on a scale of 1 to 2500.

    Only its neighbours have a say. If a pixel's own samples set their own weight, the one that hit
    a small lamp would count for less than those that missed it, and the lamp would be too dim.
    """
    level = dr.sum(radiance)  # dr.mean would compile the number of lanes into its kernel
    square = dr.square(level)
    dr.eval(level, square)
    count = mi.Float(groups.sample_counts())
    mean, mean_square = groups.sums(level) / count, groups.sums(square) / count
    darkness = dr.exp(dr.mean(dr.log(dr.maximum(mean, 0) + 0.01 * dr.mean(mean) + 1e-18))) / 3
    variance = (mean_square - dr.square(mean)) / (dr.square(mean) + dr.square(darkness))
    own = dr.select(variance > 0, dr.minimum(variance, 100), 0)
    dr.eval(own)

    pixel, around = dr.arange(mi.Int32, len(own)), mi.Float(0)
    row, size = dr.opaque(mi.Int32, width), dr.opaque(mi.UInt32, len(own))
    for x, y in itertools.product((-1, 0, 1), repeat=2):
        neighbour = mi.UInt32(pixel + x + y * row)
        other = (neighbour < size) & (neighbour != mi.UInt32(pixel))
        around += dr.gather(mi.Float, own, neighbour, other) / (12 if x and y else 6)
    return mi.UInt32(80 * around**0.75) + 1


def allocate(need: mi.UInt32, size: int, most: int) -> Groups:
    """Groups of ``size`` samples, in proportion to ``need``: on average, up to ``most`` a pixel."""
    dr.eval(need)
    pixels = len(need)
    cumulative = dr.cumsum(need)
    total = mi.UInt64(dr.sum(need))
    budget = most * min(pixels, total[0] // FULL_NEED + 2)
    scale = dr.opaque(mi.UInt64, budget)
    end, start = (mi.UInt32(mi.UInt64(x) * scale // total) for x in (cumulative, cumulative - need))
    counts = end - start
    dr.eval(start, end, counts)
    group = dr.arange(mi.UInt32, budget)
    pixel = dr.binary_search(0, pixels - 1, lambda i: dr.gather(mi.UInt32, end, i) <= group)
    return Groups(size, mi.UInt32(pixel), start, counts)


def weights(layouts: list[Groups]) -> list[mi.Float]:
    """For each round, the weight of a group in each pixel.

    A pixel's groups add up to 1, as the reconstruction filter assumes. A round counts by the
    power 1.5 of its samples, since that is how fast the variance of stratified samples falls.
    """
    counts = [mi.Float(groups.counts) for groups in layouts]
    total = sum(count * dr.sqrt(count) for count in counts)
    result = [dr.sqrt(count) / total for count in counts]
    dr.eval(result)
    return result
