"""Detects divergence, and rolls it back. It judges radiance, since a relative loss stays flat."""

from __future__ import annotations

import math

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.nn.field import are_finite

from .optimizer import Optimizer
from .setup import Setup
from .step import Statistics

TOO_BRIGHT = 30.0  # a cache with this many times the path-traced mean has diverged
TOO_DARK = 0.01  # and so has one with this share of its right-hand side
SETTLING_STEPS = 200  # until then, a cache may be that dark because light has yet to spread
SNAPSHOT_STEPS = 50  # between the states to which a run can return
MAX_RECOVERIES = 3  # each at a quarter of the learning rate before


class Watchdog:
    """Keeps a snapshot of the optimiser, to return to."""

    def __init__(self, optimizer: Optimizer, setup: Setup) -> None:
        self.optimizer = optimizer
        self.setup = setup
        self.record = setup.record
        self.take_snapshot()

    @property
    def rate_factor(self) -> float:
        return 0.25 ** self.record.entries["recoveries"]

    def take_snapshot(self) -> None:
        self.snapshot = self.optimizer.state(), self.optimizer.average

    def after_step(self, seen: Statistics) -> None:
        # A geometric mean never exceeds the arithmetic one, which the reference traced.
        ceiling = math.log1p(TOO_BRIGHT * self.setup.reference.relative_mean)
        if not math.isfinite(seen.log_lhs):
            self._roll_back("the cache's radiance is not finite")
        elif seen.log_lhs > ceiling:
            self._roll_back("the cache is far brighter than traced paths")
        elif self.record.steps > SETTLING_STEPS and seen.log_lhs < TOO_DARK * seen.log_rhs:
            self._roll_back("the cache has gone black where light arrives")
        elif self.record.steps % SNAPSHOT_STEPS == 0:
            self.require_finite()
            self.take_snapshot()

    def require_finite(self) -> None:
        if not are_finite(self.optimizer.average):
            self._roll_back("the weights are not finite")

    def _roll_back(self, fault: str) -> None:
        self.optimizer.restore(*self.snapshot)
        event = f"Training diverged at step {self.record.steps}: {fault}."
        if self.record.entries["recoveries"] >= MAX_RECOVERIES:
            raise NeuralRadiosityError(
                f"{event} Lower 'learning_rate', and check that no material reflects more light "
                "than it receives."
            )
        self.record.entries["recoveries"] += 1
        warn(f"{event} It goes on from earlier weights, at a quarter of the learning rate.")
