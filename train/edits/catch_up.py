"""The short runs that follow an edit, and the measurement that ends them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy, take
from neural_radiosity.train import schedule
from neural_radiosity.train.sampling.detail import resample
from neural_radiosity.train.setup import Setup
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.points import cast
from neural_radiosity.transport.walks.probes import ResidualProbes, cells_of, pooled
from neural_radiosity.transport.walks.starting_rays import Rays

FEWEST_STEPS = 3  # that any edit gets
LARGE_EDIT_STEPS = 40  # an edit that needs this many also has the reference traced again
FOCUSED_SHARE = 0.5  # of the walks start where the light has changed; the rest keep what is right
MEASURED_RAYS, REPEATS = 1024, 16  # 64 samples for each, so that noise can be told from error


def steps_for(change: np.ndarray) -> int:
    """The steps that a change of the relative residuals asks for. The factors are empirical."""
    change = np.clip(change, -0.5, 0.5)
    size, drift = np.sqrt(np.square(change).mean()), np.abs(change.mean(axis=1)).max()
    # A change that all points share has to bounce through the scene several times.
    return int(FEWEST_STEPS + 6000 * size**2 * max(1, size / 0.06) + 800 * drift)


def measure_residual(
    setup: Setup, solution: Solution, starts: np.ndarray
) -> tuple[float, np.ndarray]:
    """The RMS relative residual at the hits of these starting rays, and each one's square.

    The former is two standard errors low, so that noise does not count as error.
    """
    rays = take(setup.sampler.starts, own_copy(np.repeat(starts, REPEATS), mi.UInt32))
    probes = ResidualProbes.trace(setup.context, rays, setup.record.steps)
    # The product of two independent halves has the squared residual as its mean.
    halves = probes.residual(setup.context, solution).reshape(-1, len(starts), 2, REPEATS // 2)
    squares = np.minimum(halves.mean(axis=-1).prod(axis=-1), 1).mean(axis=0)
    return max(0.0, squares.mean() - 2 * squares.std() / len(starts) ** 0.5) ** 0.5, squares


@dataclass
class CatchUp:
    """A short run with a schedule of its own."""

    length: int = 0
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

    def adjust(self, stage: schedule.Stage, setup: Setup) -> schedule.Stage:
        """Raise the rates again: the more steps the run has, the higher."""
        if not self.owed:
            return stage
        peak = setup.settings.learning_rate * np.clip((self.length / 200) ** 0.5, 0.25, 1)
        decay = max(schedule.decay(self.progress), min(1, 4 / self.length))
        limit = schedule.restraints(setup.settings, setup.record.steps, self.progress).target_limit
        return replace(
            stage,
            learning_rate=max(stage.learning_rate, float(peak * decay)),
            gain_rate=schedule.FIRST_GAIN_RATE,
            blend=max(stage.blend, 1 / max(3, 0.15 * self.taken)),  # forget the old light soon
            restraints=replace(stage.restraints, target_limit=limit),
        )


class ChangedRegion:
    """The places whose light is out of date, as a squared relative error in each coarse cell."""

    def __init__(self, setup: Setup, solution: Solution, errors: np.ndarray) -> None:
        self.setup, self.errors = setup, errors
        hits = cast(setup.context, setup.sampler.starts)
        self.cells, self.found = (
            cells_of(solution, hits.query),
            np.array(list(hits.weight)).any(axis=0),
        )

    def _weights(self) -> np.ndarray:
        weights = self.errors[self.cells] * self.found + 1e-9
        return weights / weights.mean()

    def starts(self) -> Rays:
        """Rays from which to train on."""
        chosen = resample(1 - FOCUSED_SHARE + FOCUSED_SHARE * self._weights(), len(self.cells))
        return take(self.setup.sampler.starts, own_copy(chosen, mi.UInt32))

    def measure(self, solution: Solution) -> float:
        """The residual that is left in the region, which then shrinks to where that is."""
        rays = resample(self._weights(), MEASURED_RAYS)
        error, squares = measure_residual(self.setup, solution, rays)
        # A cell that no ray has measured keeps a little of its weight.
        self.errors = np.maximum(pooled(self.cells[rays], squares), self.errors / 16)
        return error
