"""Spends most of a frame's samples on the pixels that the first ones found noisy."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from .camera_samples import SampleLayout
from .denoise import NORMAL_SPREAD
from .moments import PixelMoments
from .raster import Raster, packed

# A pixel whose samples have this relative variance gets the whole sample count, if the frame can
# afford it. Others get a share that goes as the power GROWTH of theirs.
FULL_VARIANCE, GROWTH = 0.22, 0.45
MOST_SHARE = 8  # times the sample count, for one pixel
# A few samples miss most edges, so the contrast between neighbours counts as variance too.
CONTRAST_WEIGHT = 0.5
# Noise in the traced layer counts for this much, less what smoothing over like normals removes:
# that of the next pixels, and that of those further off.
TRACED_WEIGHT, NEAR_SMOOTHING, FAR_SMOOTHING = 2.0, 3.0, 35.0
FAR = 3  # pixels
# Up to the first of these counts, a frame is sampled for speed. From the second, for quality.
FAST_SPP, QUALITY_SPP = 16, 64


def first_round(spp: int) -> int:
    """The samples that every pixel gets: a power of two, so that they are well stratified."""
    most = spp // (4 if spp >= QUALITY_SPP else 8)
    return 2 ** max(1, most.bit_length() - 1)


def _speed_bias(spp: int) -> mi.Float:
    """From 1 down: with more samples, fainter noise matters, and smoothing removes less of it."""
    return dr.opaque(mi.Float, min(1, FAST_SPP / min(spp, QUALITY_SPP)))


def _darkness(brightness: mi.Float) -> mi.Float:
    """The level below which noise counts as absolute, and no longer as relative."""
    each = dr.opaque(mi.Float, 1 / len(brightness))
    logs = dr.log(dr.maximum(brightness, 0) + 0.01 * each * dr.sum(brightness) + 1e-18)
    return dr.exp(each * dr.sum(logs)) / 3


def variances(raster: Raster, moments: PixelMoments, spp: int) -> tuple[mi.Float, mi.Float]:
    """The relative variance of each pixel's samples, and that of its neighbours after filtering.

    Only the latter may set its count. If a pixel's own samples did, the one that hit a small lamp
    would count for less than those that missed it, and the lamp would be too dim.
    """
    unfiltered, ((traced, gbuffer), *media) = moments.unfiltered(), moments.noisy()
    level = dr.sum(unfiltered.mean + traced.mean + sum(medium.mean for medium, _ in media)) / 3
    dr.eval(level)
    darkness = dr.square(_darkness(level))
    scale = 1 / (3 * (dr.square(level) + darkness))
    relative = [(x * scale) & (scale < dr.inf) for x in (unfiltered.variance, traced.variance)]
    table = dr.ravel(mi.Vector4f(*relative, dr.sum(unfiltered.mean) / 3, level))
    normals = packed(gbuffer.normal, mi.Float(0))
    dr.eval(table, normals, darkness)

    def likeness(lane: mi.UInt32, inside: mi.Bool) -> mi.Float:
        turn = dr.gather(mi.Vector4f, normals, lane, inside) - raster.own(normals)
        return dr.exp(-dr.squared_norm(turn) / NORMAL_SPREAD**2)

    def read(lane: mi.UInt32, inside: mi.Bool) -> mi.Vector4f:
        return dr.gather(mi.Vector4f, table, lane, inside)

    near, far = (raster.mean_around(read, stride) for stride in (1, FAR))
    flat, wide = (raster.mean_around(likeness, stride) for stride in (1, FAR))
    smoothing = (
        1 + NEAR_SMOOTHING * flat**2 + FAR_SMOOTHING * flat * wide**2 * _speed_bias(spp) ** 3
    )
    shown = near.x + TRACED_WEIGHT * dr.lerp(near.y, far.y, wide / 2) / smoothing
    for right, down in ((1, 0), (0, 1)):
        ahead, behind = raster.shifted(right, down), raster.shifted(-right, -down)
        a, b = read(*ahead), read(*behind)
        contrast = dr.square(a.z - b.z) / (dr.square(a.w + b.w) + 4 * darkness)
        shown += (CONTRAST_WEIGHT * contrast / moments.count) & ahead[1] & behind[1]
    for medium, _ in media:
        # Smoothing would leave a blotch where all adjacent pixels missed a light shaft.
        noise = (medium.variance * scale) & (scale < dr.inf)
        shown += (raster.around(noise) + raster.around(noise, FAR)) / 2
    own = raster.own(table)
    return own.x + own.y, dr.select(shown > 0, shown, 0)


def allocate(own: mi.Float, shown: mi.Float, spp: int) -> SampleLayout:
    """A second round, after which pixels have up to ``spp`` samples on average."""
    first = first_round(spp)
    size = max(2, first // 2)
    whole, taken = (dr.opaque(mi.Float, x / size) for x in (spp, first))
    full = FULL_VARIANCE * _speed_bias(spp) ** 1.5
    share = dr.minimum(dr.power(shown / full, GROWTH), MOST_SHARE)
    wanted = dr.maximum(whole * share - taken, 0)
    outliers = dr.select(own > 1 + 100 * shown, 1.0, 0.0)
    dr.eval(wanted, outliers)
    # Rounding may add half a group, and a frame's last pass may have nothing to spare.
    budget = dr.opaque(mi.Float, max((spp - first) / size - 0.5, 1e-6))
    demand = dr.sum(wanted) / dr.opaque(mi.Float, len(wanted))
    # If one sample found a lamp smaller than a pixel, other pixels may have missed such lamps.
    searches = (dr.sum(outliers) > outliers) & dr.opaque(mi.Bool, spp >= QUALITY_SPP)
    spare = dr.maximum(budget - demand, 0) & searches
    counts = mi.UInt32(wanted * (budget / dr.maximum(demand, budget)) + spare + 0.5)
    # A round is never empty.
    counts = dr.maximum(counts, dr.select(dr.arange(mi.UInt32, len(counts)) < 2, 1, 0))
    dr.eval(counts)
    ends = dr.cumsum(counts)
    total = int(np.asarray(ends)[-1])
    # A group's pixel is the number of pixels whose groups end at or before it.
    ended = dr.zeros(mi.UInt32, total)
    within = ends < dr.opaque(mi.UInt32, total)
    dr.scatter_add(ended, 1, ends, within, mode=dr.ReduceMode.Direct)
    return SampleLayout(size, dr.cumsum(ended), ends - counts, counts, first)
