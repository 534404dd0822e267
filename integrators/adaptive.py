"""Spends most of a frame's samples on the pixels that the earlier ones found noisy."""

from __future__ import annotations

import itertools

import drjit as dr
import mitsuba as mi

from .groups import Groups

BLUR = {-1: 0.25, 0: 0.5, 1: 0.25}
# A pixel of this need gets the whole sample count, if the frame can afford it.
FULL_NEED = 9


def rounds(spp: int) -> tuple[int, tuple[int, ...]]:
    """The samples that every pixel gets, and how many times as many each later round may spend."""
    if spp >= 64 and spp % 4 == 0:
        return spp // 4, (1, 2)  # a first look misses rare glints; a second one finds them
    if spp >= 16 and spp % 2 == 0:
        return spp // 2, (1,)
    return spp, ()


class Noise:
    """What the samples so far say about each pixel of a pass that is ``width`` pixels wide."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.count, self.sum, self.sum_of_squares = mi.Float(0), mi.Float(0), mi.Float(0)

    def observe(self, groups: Groups, radiance: mi.Spectrum) -> None:
        level = dr.sum(radiance)  # dr.mean would compile the number of lanes into its kernel
        square = dr.square(level)
        dr.eval(level, square)
        self.count += mi.Float(groups.sample_counts())
        self.sum += groups.sums(level)
        self.sum_of_squares += groups.sums(square)

    def need(self) -> mi.UInt32:
        """How much each pixel would gain from more samples, on a scale of 1 to 2500."""
        mean, mean_square = self.sum / self.count, self.sum_of_squares / self.count
        darkness = dr.exp(dr.mean(dr.log(dr.maximum(mean, 0) + 0.01 * dr.mean(mean) + 1e-18))) / 3
        variance = (mean_square - dr.square(mean)) / (dr.square(mean) + dr.square(darkness))
        own = dr.select(variance > 0, dr.minimum(variance, 100), 0)
        dr.eval(own)

        # A pixel may have missed what its neighbours found.
        pixel, blurred = dr.arange(mi.Int32, len(own)), mi.Float(0)
        row, size = dr.opaque(mi.Int32, self.width), dr.opaque(mi.UInt32, len(own))
        for x, y in itertools.product(BLUR, BLUR):
            neighbour = mi.UInt32(pixel + x + y * row)
            blurred += BLUR[x] * BLUR[y] * dr.gather(mi.Float, own, neighbour, neighbour < size)
        return mi.UInt32(80 * blurred**0.75) + 1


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
