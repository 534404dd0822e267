"""Spends most of a frame's samples on the pixels that the first ones found noisy."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from .camera_samples import SampleLayout
from .moments import PixelMoments, typical_level
from .raster import Raster, packed

# A pixel whose samples have the relative variance v gets (v / FULL_VARIANCE) ** GROWTH times the
# sample count, and at most MOST_SHARE times, if the frame can afford it.
FULL_VARIANCE = 0.15
THOROUGH_VARIANCE = 0.005  # takes its place in a thorough frame
GROWTH = 0.45
MOST_SHARE = 8
# A few samples miss most edges, so the contrast between neighbours counts as variance too.
CONTRAST_WEIGHT = 0.5
# The variance of the traced layer is multiplied by TRACED_WEIGHT, and divided by what the filter
# will remove: up to 1 + NEAR_SMOOTHING where the adjacent pixels have the same normal, and up to
# FAR_SMOOTHING more where those FAR pixels away have it too.
TRACED_WEIGHT = 2.0
NEAR_SMOOTHING = 3.0
FAR_SMOOTHING = 35.0
FAR = 3
NORMAL_SPREAD = 0.2  # the difference of normals from which pixels count as unlike
# Every pixel gets FIRST_SHARE of the samples. A picture with fewer pixels than SMALL_PICTURE gets
# more, up to LARGEST_FIRST_SHARE, since most of its time goes to launching kernels.
FIRST_SHARE = 1 / 8
SMALL_PICTURE = 2**13
LARGEST_FIRST_SHARE = 1 / 2


@dataclass(frozen=True)
class Effort:
    """What a frame may spend."""

    spp: int  # 0 for the sensor's
    # Whether to spend all of it. Otherwise, pixels get only the samples that they clearly need.
    thorough: bool = False


def first_round(spp: int, pixels: int, unit: int = 2, thorough: bool = False) -> int:
    """The samples that each of a film's ``pixels`` gets: a multiple of ``unit``."""
    share = FIRST_SHARE * max(2 if thorough else 1, SMALL_PICTURE / pixels)
    share = min(share, LARGEST_FIRST_SHARE)
    return unit * max(1, int(spp * share / unit))


def variances(raster: Raster, moments: PixelMoments) -> mi.Float:
    """The relative variance that filtering leaves in the samples of each pixel's neighbours.

    A pixel's own samples must not set its count. If they did, the one that hit a small lamp
    would count for less than those that missed it, and the lamp would be too dim.
    """
    unfiltered = moments.visible()
    gbuffer = moments.gbuffer()
    traced, *media = moments.noisy()
    level = dr.sum(unfiltered.mean + traced.mean + sum(medium.mean for medium in media)) / 3
    dr.eval(level)
    darkness = dr.square(typical_level(level) / 3)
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
    # Rough glass has no cached light. However flat, it shows the detail of what is behind it.
    wide &= dr.max(moments.cached().albedo) > 0
    smoothing = 1 + NEAR_SMOOTHING * flat**2 + FAR_SMOOTHING * flat * wide**2
    shown = near.x + TRACED_WEIGHT * dr.lerp(near.y, far.y, wide / 2) / smoothing
    for right, down in ((1, 0), (0, 1)):
        ahead = raster.shifted(right, down)
        behind = raster.shifted(-right, -down)
        a = read(*ahead)
        b = read(*behind)
        contrast = dr.square(a.z - b.z) / (dr.square(a.w + b.w) + 4 * darkness)
        shown += (CONTRAST_WEIGHT * contrast / moments.count) & ahead[1] & behind[1]
    for medium in media:
        # Smoothing would leave a blotch where all adjacent pixels missed a light shaft.
        noise = (medium.variance * scale) & (scale < dr.inf)
        shown += (raster.around(noise) + raster.around(noise, FAR)) / 2
    return dr.select(shown > 0, shown, 0)


def allocate(
    shown: mi.Float, first: int, spp: int, unit: int = 2, thorough: bool = False
) -> SampleLayout:
    """A second round, after which pixels have up to ``spp`` samples on average."""
    size = unit * max(1, first // (2 * unit))
    whole, taken = (dr.opaque(mi.Float, x / size) for x in (spp, first))
    full_variance = dr.opaque(mi.Float, THOROUGH_VARIANCE if thorough else FULL_VARIANCE)
    share = dr.minimum(dr.power(shown / full_variance, GROWTH), MOST_SHARE)
    wanted = dr.maximum(whole * share - taken, 0)
    dr.eval(wanted)
    # Rounding may add half a group, and a frame's last pass may have nothing to spare.
    budget = dr.opaque(mi.Float, max((spp - first) / size - 0.5, 1e-6))
    demand = dr.sum(wanted) / dr.opaque(mi.Float, len(wanted))
    counts = mi.UInt32(wanted * (budget / dr.maximum(demand, budget)) + 0.5)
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
