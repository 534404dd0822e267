"""Spends most of a frame's samples on the pixels that the first ones found noisy."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from .camera_samples import SampleLayout

# A pixel whose camera samples show the relative variance v gets (v / FULL_VARIANCE) ** GROWTH times
# the sample count, and at most MOST_SHARE times, if the frame can afford it.
FULL_VARIANCE = 0.5
THOROUGH_VARIANCE = 0.005  # takes its place in a thorough frame
CHECK_VARIANCE = 0.12  # takes its place for checks
GROWTH = 0.45
MOST_SHARE = 8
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

    @property
    def full_variance(self) -> float:
        return THOROUGH_VARIANCE if self.thorough else FULL_VARIANCE


def first_round(spp: int, pixels: int, unit: int = 2, thorough: bool = False) -> int:
    """The samples that each of a film's ``pixels`` gets: a multiple of ``unit``."""
    share = FIRST_SHARE * max(2 if thorough else 1, SMALL_PICTURE / pixels)
    share = min(share, LARGEST_FIRST_SHARE)
    return unit * max(1, int(spp * share / unit))


def allocate(shown: mi.Float, full: float, first: int, spp: int, unit: int = 1) -> SampleLayout:
    """A round after the ``first`` samples, which leaves pixels with up to ``spp`` on average.

    A pixel whose variance is ``shown`` to be ``full`` wants ``spp``, in multiples of ``unit``.
    """
    size = unit * max(1, first // (2 * unit))
    whole, taken = (dr.opaque(mi.Float, x / size) for x in (spp, first))
    share = dr.minimum(dr.power(shown / dr.opaque(mi.Float, full), GROWTH), MOST_SHARE)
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
