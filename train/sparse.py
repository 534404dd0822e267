"""Keeps the noise of the training samples out of the grid's fine levels."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
from drjit.opt import Adam

from neural_radiosity.nn.grid import HashGrid

FINE_RESOLUTION = 30
# The pull is never stronger than after this many steps.
SETTLING_STEPS = 400


def soft_threshold(value: mi.Float, amount: mi.Float) -> mi.Float:
    """``value`` moved towards zero by ``amount``, but not past it."""
    return value - dr.clip(value, -amount, amount)


class SparseAdam(Adam):
    """Adam for one grid, whose fine levels are pulled to zero after each step.

    Adam steps as far for noise as for signal, so entries that few points reach wander off, and
    mottle the picture. Their mean step over n steps falls as 1 / sqrt(n), and so does the pull.
    """

    def __init__(self, grid: HashGrid, sparsity: float, **options: float) -> None:
        super().__init__(0.0, **options)
        self.sparsity = sparsity
        self.fine_spans = [
            span for level, span in grid.spans() if max(level.resolution) >= FINE_RESOLUTION
        ]

    def _step(self, cache: Any, value: Any, grad: Any, lr: Any, extra: Any, /) -> tuple[Any, Any]:
        steps = dr.maximum(mi.Float(extra[0]), SETTLING_STEPS)
        pull = lr * self.sparsity * dr.rsqrt(steps)
        value, extra = super()._step(cache, value, grad, lr, extra)
        index, fine = dr.arange(mi.UInt32, len(value)), mi.Bool(False)
        for span in self.fine_spans:
            fine |= (index >= span.start) & (index < span.stop)
        return soft_threshold(value, pull & fine), extra
