"""Notices a run that has gone wrong, and rolls it back. The relative loss stays flat regardless."""

from __future__ import annotations

import math
from dataclasses import dataclass

import drjit as dr

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.nn.field import Weights

from .optimizer import Optimizer
from .record import Record
from .survey import Survey

TOO_BRIGHT = 30.0
TOO_DARK = 0.01
SETTLING_STEPS = 200
SNAPSHOT_STEPS = 50
MAX_RECOVERIES = 3


@dataclass
class Statistics:
    """Means over a step's points, and the count of its non-finite samples."""

    loss: float
    log_lhs: float  # log(1 + radiance), in units of the scene's typical radiance
    log_rhs: float
    dropped: int


def are_finite(weights: Weights) -> bool:
    return all(math.isfinite(dr.sum(value.array)[0]) for value in weights.values())


class Watchdog:
    """Keeps a snapshot of the optimiser, to return to."""

    def __init__(self, optimizer: Optimizer, record: Record, survey: Survey) -> None:
        self.optimizer, self.record = optimizer, record
        self.expect(survey)

    def expect(self, survey: Survey) -> None:
        """Judge by ``survey`` from now on, and never go back beyond this step."""
        lit = survey.scattered[survey.scattered > 0]
        # A geometric mean never exceeds the arithmetic one, which the survey traced.
        mean = lit.mean() / survey.typical_radiance() if len(lit) else 1
        self.ceiling = math.log1p(TOO_BRIGHT * max(1, mean))
        self.take_snapshot()

    @property
    def caution(self) -> float:
        """The factor on the learning rate."""
        return 0.25 ** self.record.entries["recoveries"]

    def take_snapshot(self) -> None:
        self.snapshot = self.optimizer.state(), self.optimizer.average

    def review(self, seen: Statistics) -> None:
        """Judge the step that was just taken by the radiance that it saw."""
        if not math.isfinite(seen.log_lhs):
            self._roll_back("the cache's radiance is not finite")
        elif seen.log_lhs > self.ceiling:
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
