"""Brings a run up to date with an edit of its scene, short of taking the steps."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.nn.model import GAIN
from neural_radiosity.scenes.reading import Reading

from .equation import RenderingEquation
from .following import LARGE_EDIT_STEPS, LONGEST_AT_LEAST, LONGEST_SHARE, CatchUp, Gauge, steps_for
from .optimizer import Optimizer

# Small edits add up, so the cache is checked against traced paths after this many steps.
CHECK_STEPS = 400
GAIN_RANGE = (-9.0, 5.0)


class Follower:
    def __init__(self, equation: RenderingEquation, optimizer: Optimizer, reading: Reading) -> None:
        self.equation, self.optimizer, self.memory = equation, optimizer, reading.memory
        with dr.suspend_grad():
            self.gauge = Gauge(reading.scene, equation.model, equation.starts)
        if GAIN in optimizer.average:  # compiles now, so that an edit need not
            optimizer.shift(GAIN, np.zeros(1))
        self.catch_up = CatchUp()
        self.longest = 0
        self.unchecked = 0  # steps since the last survey
        self.check_due = False

    def read(self, scene: mi.Scene | Reading) -> Reading:
        reading = scene if isinstance(scene, Reading) else Reading(scene, self.memory)
        if not reading.state.same_objects(self.memory.state):
            raise NeuralRadiosityError(
                "A trainer follows edits of its own scene only. For another, make a new one: "
                "Trainer(scene, start_from=trainer.cache)."
            )
        return reading

    def notice(self, reading: Reading, steps: int) -> None:
        """Plan for whatever has changed. ``steps`` have been taken so far."""
        equation, earlier = self.equation, self.memory.state
        self.longest_for(steps)
        moved = reading.state.has_moved(earlier)
        self.memory, equation.fingerprint = reading.memory, reading.fingerprint
        if not reading.state.same_kernels(earlier):
            self.gauge.probe.forget()
        before = self._residual()
        equation.refocus(forget=not reading.state.same_kernels(earlier))
        self.gauge.retrace(reading.scene, equation.model)
        wanted = steps_for(before, self._residual(), self.longest)
        is_dark = equation.model.radiance_unit[0] == 0
        if moved or is_dark or wanted >= LARGE_EDIT_STEPS:
            self.rescale(moved)
            wanted = steps_for(before, self._residual(), self.longest)
            # A small object's shadow may lie between the probes.
            wanted = max(wanted, self.longest // 2 if moved else LARGE_EDIT_STEPS)
        elif self.unchecked > CHECK_STEPS:
            self._survey(False)
        self.owe(wanted)

    def longest_for(self, steps: int) -> int:
        """The most steps that one edit gets. The steps before the first edit decide it."""
        self.longest = self.longest or max(LONGEST_AT_LEAST, int(LONGEST_SHARE * steps))
        return self.longest

    def owe(self, steps: int) -> None:
        self.unchecked += steps
        if steps > self.catch_up.owed:
            self.catch_up = CatchUp(steps)

    def _residual(self) -> np.ndarray:
        return self.gauge.residual(self.equation.with_weights(self.optimizer.average))

    def _survey(self, moved: bool) -> None:
        self.equation.resurvey(moved)
        self.unchecked, self.check_due = 0, True

    def rescale(self, moved: bool) -> None:
        """Scale each channel to the new survey. For a dimmed or recoloured lamp, that is all."""
        equation, weights = self.equation, self.optimizer.average
        model = equation.with_weights(weights)
        # Both surveys have much the same noise, so what the old one said is no error of the cache.
        settled = not self.catch_up.owed and model.radiance_unit[0] > 0
        usual = equation.survey.ratios(model) if settled else 1
        self._survey(moved)
        unit = dr.opaque(mi.Float, equation.survey.typical_radiance())
        equation.model.radiance_unit = unit
        if GAIN in weights and unit[0] > 0:
            ratios = equation.survey.ratios(equation.with_weights(weights))
            gain = np.array(weights[GAIN])
            wanted = np.clip(gain - np.log(ratios / np.clip(usual, 0.8, 1.25)), *GAIN_RANGE)
            self.optimizer.shift(GAIN, wanted - gain)
            equation.rebalance(np.exp(wanted))
