"""Spends most of a frame's samples on the pixels that the first ones found noisy."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from .camera_samples import SampleLayout

# A pixel that shows the relative variance v gets sqrt(v / tolerance) times the sample count (Neyman
# allocation), and at most MOST_SHARE times, if the frame can afford it.
MOST_SHARE = 16
# The tolerances of a frame that is one of many from its cache, of one that has paid for its own,
# and of one that spends nearly all its samples.
QUICK = 0.5
THOROUGH = 0.1
EXHAUSTIVE = 0.005
FIRST_SHARE = 1 / 8  # of the samples, for every pixel; twice that unless the frame is quick
LARGEST_FIRST_SHARE = 1 / 2
# With fewer pixels, much of the time goes to launching kernels, so that more samples cost little.
SMALL_PICTURE = 2**16  # it is never quick
TINY_PICTURE = 2**13  # its first round grows as it shrinks


@dataclass(frozen=True)
class Effort:
    """What a frame may spend."""

    spp: int  # 0 for the sensor's
    tolerance: float = QUICK

    def first_round(self, pixels: int, unit: int = 2) -> int:
        """The samples that each of a film's ``pixels`` gets: a multiple of ``unit``."""
        share = FIRST_SHARE * max(1 if self.tolerance >= QUICK else 2, TINY_PICTURE / pixels)
        share = min(share, LARGEST_FIRST_SHARE)
        return unit * max(1, int(self.spp * share / unit))

    def camera_tolerance(self, pixels: int) -> float:
        return min(self.tolerance, THOROUGH) if pixels < SMALL_PICTURE else self.tolerance


def allocate(
    shown: mi.Float, tolerance: float, first: int, spp: int, unit: int = 1
) -> SampleLayout:
    """A round after the ``first`` samples, which leaves pixels with up to ``spp`` on average.

    A pixel whose variance is ``shown`` to be ``tolerance`` wants ``spp``, in multiples of ``unit``.
    """
    size = unit * max(1, first // (2 * unit))
    whole, taken = (dr.opaque(mi.Float, x / size) for x in (spp, first))
    share = dr.minimum(dr.sqrt(shown / dr.opaque(mi.Float, tolerance)), MOST_SHARE)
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
