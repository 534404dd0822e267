"""Spends most of a frame's samples on the pixels that the earlier ones found noisy."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.transport.light import Light

from .denoise import Raster, smoothing
from .groups import Groups

# A pixel whose samples have this relative variance gets the whole sample count, if the frame can
# afford it.
FULL_VARIANCE = 0.04
# Noise in the traced layer counts for this much, where it is fully smoothed afterwards.
TRACED_WEIGHT = 0.07
# Normals that spread this far within a pixel differ too much from the next one's for smoothing.
BUMPY_VARIANCE = 0.01
# From groups of this size, a frame with lone bright specks spends its whole budget.
THOROUGH_SIZE = 16


def rounds(spp: int) -> tuple[int, int]:
    """The samples that every pixel gets, and how many times as many a second round may spend."""
    if spp >= 16 and spp % 4 == 0:
        return spp // 4, 3
    if spp >= 8 and spp % 2 == 0:
        return spp // 2, 1
    return spp, 0


def variances(groups: Groups, light: Light) -> mi.Float:
    """The relative variance of each pixel's samples, as far as the picture will show it."""
    crisp, traced = dr.sum(light.crisp), dr.sum(light.first + light.later)
    if light.haze is not None:  # smoothing alone would leave blots where samples missed a shaft
        crisp += dr.sum(light.haze.radiance)
    normal = light.source.normal
    moments = [crisp, traced, dr.square(crisp), dr.square(traced), dr.squared_norm(normal), *normal]
    means = groups.sums(moments) / mi.Float(groups.sample_counts())
    crisp, traced, crisp_square, traced_square, normal_square, *normal = means
    bumpiness = dr.maximum(normal_square - dr.squared_norm(mi.Vector3f(normal)), 0)
    mean = crisp + traced
    each = dr.opaque(mi.Float, 1 / len(mean))
    logs = dr.log(dr.maximum(mean, 0) + 0.01 * each * dr.sum(mean) + 1e-18)
    darkness = dr.exp(each * dr.sum(logs)) / 3
    shown = dr.opaque(mi.Float, min(1, TRACED_WEIGHT / smoothing(groups.size) ** 2))
    shown = dr.lerp(1, shown, dr.exp(-bumpiness / BUMPY_VARIANCE))
    variance = crisp_square - dr.square(crisp) + shown * (traced_square - dr.square(traced))
    variance /= dr.square(mean) + dr.square(darkness)
    return dr.select(variance > 0, dr.minimum(variance, 100), 0)


def allocate(raster: Raster, variance: mi.Float, size: int, most: int) -> Groups:
    """Further groups of ``size`` samples where the variance is: on average, up to ``most`` a pixel.

    Only its neighbours have a say. If a pixel's own samples set their own weight, the one that hit
    a small lamp would count for less than those that missed it, and the lamp would be too dim.
    """
    nearby = raster.around(variance)
    wanted = dr.opaque(mi.Float, most) * dr.sqrt(nearby / FULL_VARIANCE)
    specks = dr.select(variance > 1 + 100 * nearby, 1.0, 0.0)
    dr.eval(wanted, specks)
    budget = dr.opaque(mi.Float, most - 0.5)
    demand = dr.sum(wanted) / dr.opaque(mi.Float, len(wanted))
    # Where one sample has found a lamp under a pixel, other pixels have missed theirs.
    searches = (dr.sum(specks) > specks) & dr.opaque(mi.Bool, size >= THOROUGH_SIZE)
    spare = dr.maximum(budget - demand, 0) & searches
    counts = mi.UInt32(wanted * dr.minimum(budget / demand, 1) + spare + 0.5)
    counts = dr.maximum(counts, dr.select(raster.pixel < 2, 1, 0))  # a round is never empty
    dr.eval(counts)
    ends = dr.cumsum(counts)
    total = int(np.asarray(ends)[-1])
    # A group's pixel is the number of pixels whose groups end at or before it.
    ended = dr.zeros(mi.UInt32, total)
    within = ends < dr.opaque(mi.UInt32, total)
    dr.scatter_add(ended, 1, ends, within, mode=dr.ReduceMode.Direct)
    return Groups(size, dr.cumsum(ended), ends - counts, counts)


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
