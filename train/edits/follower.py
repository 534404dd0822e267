"""Notices edits of a trainer's scene, and decides when the solution has caught up with them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy, take
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.nn.channels import channel_count, gain_count
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.networks import GAIN
from neural_radiosity.scenes.fingerprint.tables import Fingerprint, differences
from neural_radiosity.scenes.media import require_supported_scene
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train.optimizer import Optimizer
from neural_radiosity.train.setup import Setup
from neural_radiosity.train.step import Statistics
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.probes import ResidualProbes, pooled

from .catch_up import (
    LARGE_EDIT_STEPS,
    MEASURED_RAYS,
    CatchUp,
    ChangedRegion,
    measure_residual,
    steps_for,
)

# A small edit, such as an optimiser's step, is measured with few probes. A large one may have
# changed a small place completely, and gets many. Large is a move, or a fingerprint that differs by
# about this share of some object's parameters.
FEW_PROBES, MANY_PROBES, LARGE_CHANGE = 2**10, 2**14, 0.3
LONGEST_SHARE, LONGEST_AT_LEAST = 0.14, 120  # the steps of a round, by those of the first training
# Rounds go on until the residual in the changed places is near that of the first training, or
# under CAUGHT_UP, or until a round leaves more than LEAST_GAIN of it.
NEAR, CAUGHT_UP, LEAST_GAIN, MOST_ROUNDS = 1.5, 0.08, 0.8, 6
STILL_WRONG = 3  # times the tolerance; a larger residual gets further rounds, and then a warning
CHECK_STEPS = 400  # small edits add up, so the cache is validated after this many steps
GAIN_RANGE = (-9.0, 5.0)  # of the log gain: a channel without light has no finite one
FAINTEST_CHANNEL = 0.05  # of the mean; bounds the weight that the loss gives to a dark channel
KEPT_STATES = 3  # from before large edits: the first, and the latest others


def channel_balance(colour: np.ndarray) -> mi.Float:
    """Factors with which the loss sees this colour as white. It would neglect a faint channel."""
    factors = 1 / np.maximum(colour / colour.mean(), FAINTEST_CHANNEL)
    return own_copy(factors)


@dataclass
class KeptState:
    """A solution that had caught up with the scene of ``fingerprint``."""

    fingerprint: Fingerprint
    solution: Solution
    optimizer: dict[str, Any]
    balance: mi.Float
    residual: np.ndarray  # at the many probes
    ratios: np.ndarray | float  # to the path-traced reference, by channel


class EditFollower:
    def __init__(self, setup: Setup, optimizer: Optimizer) -> None:
        self.setup, self.optimizer, self.context = setup, optimizer, setup.context
        self.digests, self.fingerprint = setup.digests, setup.fingerprint
        self.catch_up, self.balance = (
            CatchUp(),
            channel_balance(np.ones(gain_count(channel_count()))),
        )
        self.kept: list[KeptState] = []
        self.region: ChangedRegion | None = None
        self.errors: list[float] = []  # that were measured in it, round by round
        self.longest = self.unchecked = 0  # the most steps per round; the steps since a validation
        self.validation_due = False
        self.tolerance = 0.0  # the residual that counts as caught up; known after training
        self.rays = take(setup.sampler.starts, dr.arange(mi.UInt32, MANY_PROBES))
        with dr.suspend_grad():  # this also compiles all that an edit needs
            self.few, self.many = map(self._probes, (FEW_PROBES, MANY_PROBES))
            self.few.residual(self.context, setup.initial)
            if not setup.is_stale:
                self._calibrate(setup.initial)
        self.probed = self.fingerprint  # the scene in which the many probes were traced
        if GAIN in optimizer.average:
            optimizer.shift(GAIN, np.zeros(1))

    def snapshot(self, scene: mi.Scene | SceneSnapshot) -> SceneSnapshot:
        snapshot = SceneSnapshot.of(scene, self.digests)
        if not snapshot.state.same_objects(self.digests.state):
            raise NeuralRadiosityError(
                "A trainer follows edits of its own scene only. For another, make a new one: "
                "Trainer(scene, start_from=trainer.cache)."
            )
        return snapshot

    def is_edited(self, snapshot: SceneSnapshot) -> bool:
        return not snapshot.state.same_as(self.digests.state)

    def notice(self, snapshot: SceneSnapshot, solution: Solution) -> Solution:
        """Plan the steps for an edit, and return the solution from which they start."""
        require_supported_scene(snapshot.graph, solution.features.media)
        moved, earlier = snapshot.state.has_moved(self.digests.state), self.fingerprint
        self.digests, self.fingerprint = snapshot.digests, snapshot.fingerprint
        with dr.suspend_grad():
            before, self.few = self.few.residual(self.context, solution), self._probes(FEW_PROBES)
            steps = steps_for(self.few.residual(self.context, solution) - before)
            large = moved or steps >= LARGE_EDIT_STEPS or solution.unit[0] == 0
            if large or differences(self.probed, self.fingerprint, LARGE_CHANGE):
                solution = self._notice_large_edit(self._state(earlier, solution), moved)
                # Small edits may have added up to a large one that is already followed.
                if not large and self.region and self.region.measure(solution) < self.tolerance:
                    self.catch_up = CatchUp(steps)
                    self._unfocus()
                return solution
            if self.setup.photons.restart(moved=False):
                solution = replace(solution, photon_map=self.setup.photons.first_map)
            if self.unchecked > CHECK_STEPS:
                self._retrace(solution, moved=False)
        self._owe(steps)
        return solution

    def notice_unknown_edit(self, solution: Solution) -> Solution:
        """The same for an edit that was made before this follower, and may be anywhere."""
        with dr.suspend_grad():
            solution = replace(solution, photon_map=self.setup.photons.first_map)
            solution = self._adopt(self._rescaled(solution, 1))
            self._focus(solution, self.many.residual(self.context, solution))
        self._owe(self._longest())
        self.validation_due = True
        return solution

    def after_step(self, solution: Solution, _: Statistics) -> Solution:
        """At the end of a round, measure what is left, and plan another if that is worth it."""
        self.catch_up.taken += self.catch_up.owed > 0
        if self.catch_up.owed:
            return solution
        if self.region is None:
            self._calibrate(solution)
            return solution
        *earlier, error = self.errors = [*self.errors, self.region.measure(solution)]
        tolerance = self.tolerance or (CAUGHT_UP if self.setup.record.progress >= 1 else np.inf)
        falling = not earlier or error < LEAST_GAIN * earlier[-1] or error > STILL_WRONG * tolerance
        if error > tolerance and falling and len(self.errors) < MOST_ROUNDS:
            self.setup.sampler.start_from(self.region.starts())
            self._owe(self._longest())
            return solution
        self._unfocus()
        if error > STILL_WRONG * tolerance:
            warn(
                f"The cache has not caught up with an edit: where the light changed, it is still "
                f"{error:.0%} off. Train anew, with Trainer(scene, start_from=cache)."
            )
        return solution

    def take_validation_request(self) -> bool:
        due, self.validation_due = self.validation_due, False
        return due

    def _calibrate(self, solution: Solution) -> None:
        if not self.tolerance and self.setup.record.progress >= 1:
            usual, _ = measure_residual(self.setup, solution, np.arange(MEASURED_RAYS))
            self.tolerance = max(CAUGHT_UP, NEAR * usual)

    def _unfocus(self) -> None:
        self.region = None
        self.setup.sampler.start_from(self.setup.sampler.starts)

    def _probes(self, count: int) -> ResidualProbes:
        return ResidualProbes.trace(self.context, take(self.rays, dr.arange(mi.UInt32, count)))

    def _state(self, fingerprint: Fingerprint, solution: Solution) -> KeptState:
        """The state before an edit, which is kept if it had caught up."""
        settled = not self.catch_up.owed and solution.unit[0] > 0
        # Two references have much the same noise, so the old ratio is no error of the cache.
        ratios = np.clip(self.setup.reference.ratios(solution), 0.8, 1.25) if settled else 1.0
        residual, optimizer = self.many.residual(self.context, solution), self.optimizer.state()
        state = KeptState(fingerprint, solution, optimizer, self.balance, residual, ratios)
        is_known = any(not differences(each.fingerprint, fingerprint) for each in self.kept)
        if settled and self.setup.record.progress >= 1 and not is_known:
            self.kept = [*self.kept[:1], *self.kept[1:][2 - KEPT_STATES :], state]
        return state

    def _notice_large_edit(self, latest: KeptState, moved: bool) -> Solution:
        """Go on from the kept state that is nearest to the edited scene."""
        self.setup.measure_lamps()
        photons, photon_map = self.setup.photons, latest.solution.photon_map
        photon_map = photons.first_map if photons.restart(moved) else photon_map
        self.many, self.probed = self._probes(MANY_PROBES), self.fingerprint
        self._retrace(
            replace(latest.solution, photon_map=photon_map, channels=self.context.channels), moved
        )
        for state in self.kept:
            if not differences(state.fingerprint, self.fingerprint):  # the edits were undone
                self.optimizer.restore(state.optimizer, state.solution.weights)
                self.catch_up, self.balance = CatchUp(), state.balance
                self._unfocus()
                return state.solution

        candidates = []
        for state in [latest, *(each for each in self.kept if each is not latest)]:
            solution = self._rescaled(replace(state.solution, photon_map=photon_map), state.ratios)
            change = np.clip(self.many.residual(self.context, solution) - state.residual, -1, 1)
            candidates.append((np.square(change).mean(), state, solution, change))
        _, state, solution, change = min(candidates, key=lambda candidate: candidate[0])
        self.optimizer.restore(state.optimizer, state.solution.weights)
        solution = self._adopt(solution)
        self._focus(solution, change)
        # A small object's shadow may lie between the probes.
        self._owe(max(steps_for(change), self._longest() // 2 if moved else LARGE_EDIT_STEPS))
        return solution

    def _focus(self, solution: Solution, change: np.ndarray) -> None:
        """Send walks to the places where the many probes have this ``change`` of residual."""
        errors = pooled(self.many.cells(solution), np.square(np.clip(change, -1, 1)).mean(axis=0))
        errors = errors if self.region is None else np.maximum(errors, self.region.errors)
        self.region, self.errors = ChangedRegion(self.setup, solution, errors), []
        self.setup.sampler.start_from(self.region.starts())

    def _longest(self) -> int:
        """The most steps of one round. The steps before the first edit decide it."""
        steps = int(LONGEST_SHARE * self.setup.record.steps)
        self.longest = self.longest or max(LONGEST_AT_LEAST, steps)
        return self.longest

    def _owe(self, steps: int) -> None:
        steps = min(steps, self._longest())
        self.unchecked += steps
        if steps > self.catch_up.owed:
            self.catch_up = CatchUp(steps)

    def _retrace(self, solution: Solution, moved: bool) -> None:
        self.setup.retrace(solution, moved)
        self.unchecked, self.validation_due = 0, True

    def _rescaled(self, solution: Solution, ratios: np.ndarray | float) -> Solution:
        """``solution``, with these ``ratios`` to the reference. For a dimmed lamp, that is all."""
        solution = replace(
            solution, unit=self.setup.reference.unit(), channels=self.context.channels
        )
        if GAIN not in solution.weights or solution.unit[0] == 0:
            return solution
        gain = np.array(solution.weights[GAIN]) - np.log(
            self.setup.reference.ratios(solution) / ratios
        )
        shifted = as_weights({GAIN: np.clip(gain, *GAIN_RANGE).astype(np.float32)})
        return solution.with_weights(solution.weights | shifted)

    def _adopt(self, solution: Solution) -> Solution:
        """Give the optimiser and the loss the gain of a rescaled ``solution``."""
        if GAIN in solution.weights:
            gain = np.array(solution.weights[GAIN])
            self.optimizer.shift(GAIN, gain - np.array(self.optimizer.average[GAIN]))
            self.balance = channel_balance(np.exp(gain))
        return solution.with_weights(self.optimizer.average)
