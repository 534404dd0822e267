"""Rounds: short runs with a schedule of their own, which follow a trainer's first run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from neural_radiosity.train import schedule
from neural_radiosity.train.settings import Settings

FEWEST_STEPS = 3  # that any edit gets
LARGE_EDIT_STEPS = 40  # an edit that needs this many counts as large


def steps_for(change: np.ndarray) -> int:
    """The steps that a change of the relative residuals asks for. The factors are empirical."""
    change = np.clip(change, -0.5, 0.5)
    size = np.sqrt(np.square(change).mean())
    # A change that all points share has to bounce through the scene several times.
    drift = np.abs(change.mean(axis=1)).max()
    return int(FEWEST_STEPS + 6000 * size**2 * max(1, size / 0.06) + 800 * drift)


@dataclass
class Round:
    length: int = 0  # in steps
    taken: int = 0

    @property
    def owed(self) -> int:
        return self.length - self.taken

    @property
    def progress(self) -> float:
        return self.taken / self.length if self.owed else 1.0

    @property
    def far_behind(self) -> bool:
        return self.owed >= max(LARGE_EDIT_STEPS, self.length / 3)

    def adjust(self, stage: schedule.Stage, settings: Settings, step: int) -> schedule.Stage:
        """``stage``, with its rates raised again: the longer the round, the higher."""
        if not self.owed:
            return stage
        peak = settings.learning_rate * np.clip((self.length / 200) ** 0.5, 0.25, 1)
        decay = max(schedule.decay(self.progress), min(1, 4 / self.length))
        limit = schedule.restraints(settings, step, self.progress).target_limit
        return replace(
            stage,
            learning_rate=max(stage.learning_rate, float(peak * decay)),
            gain_rate=schedule.FIRST_GAIN_RATE,
            blend=max(stage.blend, 1 / max(3, 0.15 * self.taken)),  # forget the old light soon
            restraints=replace(stage.restraints, target_limit=limit),
        )
