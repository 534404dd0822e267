"""Keeps the noise of the training samples out of the grid's fine levels."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.internals import AdjustedAdam
from neural_radiosity.nn.grid import HashGrid, Level

FINE_RESOLUTION = 30
# Noise in long, thin cells shows as streaks, which the eye finds sooner than blots.
EDGE_PULL = 2.0
# The pull is never stronger than after this many steps.
SETTLING_STEPS = 400


def soft_threshold(value: mi.Float, amount: mi.Float) -> mi.Float:
    """``value`` moved towards zero by ``amount``, but not past it."""
    return value - dr.clip(value, -amount, amount)


def relative_pull(level: Level) -> float:
    if max(level.resolution) < FINE_RESOLUTION:
        return 0.0
    return 1.0 if min(level.resolution) == max(level.resolution) else EDGE_PULL


class SparseAdam(AdjustedAdam):
    """Adam for one grid, whose fine levels are pulled to zero after each step.

    Adam steps as far for noise as for signal, so entries that few points reach wander off, and
    mottle the picture. Their mean step over n steps falls as 1 / sqrt(n), and so does the pull.
    """

    def __init__(self, grid: HashGrid, sparsity: float, **options: float) -> None:
        super().__init__(0.0, **options)
        self.pulls = [(span.start, sparsity * relative_pull(level)) for level, span in grid.spans()]

    def adjust(self, value: mi.Float, rate: mi.Float, steps: mi.UInt32) -> mi.Float:
        index, pull = dr.arange(mi.UInt32, len(value)), mi.Float(0)
        for start, level_pull in self.pulls:
            pull = dr.select(index >= start, level_pull, pull)
        pull *= rate * dr.rsqrt(dr.maximum(mi.Float(steps), SETTLING_STEPS))
        return soft_threshold(value, pull)
