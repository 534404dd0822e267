"""Follows an edit: looks at the scene again, rescales, and trains where the residual is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy, take
from neural_radiosity.base.errors import warn
from neural_radiosity.nn.channels import channel_count, gain_count
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.networks import GAIN
from neural_radiosity.scenes.fingerprint.tables import Fingerprint, differences
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train.aids import channel_balance
from neural_radiosity.train.optimizer import Optimizer
from neural_radiosity.train.sampling.detail import resample
from neural_radiosity.train.setup import Setup
from neural_radiosity.transport.features import detect_features
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.probes import (
    MEASURED_POINTS,
    PROBE_COUNT,
    ResidualProbes,
    certain_rms,
    squared_residuals,
)

from .focus import Focus
from .rounds import LARGE_EDIT_STEPS, Round, steps_for

# An edit is also large once some object's parameters have changed by about this share since the
# last large one. It may have changed a small place completely, which the mean residual hides.
LARGE_CHANGE = 0.3
# A round has at most this share of the steps of the first training, or else this many.
LONGEST_SHARE = 0.14
LONGEST_AT_LEAST = 120
MOST_ROUNDS = 6
CAUGHT_UP = 0.08  # a relative residual that is small enough in any scene
KEPT_STATES = 3  # from before large edits: the first, and the latest others


@dataclass
class State:
    """A solution for the scene of ``fingerprint``, with all that is needed to go on from it."""

    fingerprint: Fingerprint
    solution: Solution
    optimizer: dict[str, Any]
    residual: np.ndarray | float  # at the probes, in that scene
    ratios: np.ndarray | float  # to that scene's path-traced reference, by channel


class EditFollower:
    """Plans the ``round`` of steps that an edit needs, and more while the residual lasts."""

    def __init__(self, setup: Setup, optimizer: Optimizer, snapshot: SceneSnapshot) -> None:
        self.setup = setup
        self.optimizer = optimizer
        self.context = setup.context
        self.digests = snapshot.digests  # of the scene at the latest edit
        self.fingerprint = snapshot.fingerprint
        self.examined = self.fingerprint  # that of the scene at the latest large edit
        self.round = Round()
        self.focus: Focus | None = None  # where a large edit has yet to be followed
        self.residuals: list[float] = []  # there, after each round
        self.kept: list[State] = []
        self.validation_due = False
        self.longest_round = 0  # fixed by the first edit
        self.tolerance: float | None = None  # the residual that counts as caught up
        # For the colour of the light after the latest large edit, such as that of a tinted lamp.
        self.balance = channel_balance(np.ones(gain_count(channel_count())))

        # The same rays before and after an edit, so that their noise cancels in the difference.
        self.probed_rays = setup.sampler.starts
        with dr.suspend_grad():
            self.probes = self._trace_probes()
        if GAIN in optimizer.average:  # so that an edit of a colour compiles nothing
            optimizer.set_gain(optimizer.average[GAIN])

    @property
    def is_focused(self) -> bool:
        return self.focus is not None

    def notice(self, snapshot: SceneSnapshot, solution: Solution) -> Solution:
        """Plan the steps for an edit, and return the solution from which they start."""
        moved = snapshot.state.has_moved(self.digests.state)
        earlier_fingerprint = self.fingerprint
        earlier_probes = self.probes
        self.digests = snapshot.digests
        self.fingerprint = snapshot.fingerprint
        self.probes = self._trace_probes()
        before = earlier_probes.residual(self.context, solution)
        steps = steps_for(self.probes.residual(self.context, solution) - before)

        is_large = moved or steps >= LARGE_EDIT_STEPS or solution.unit[0] == 0
        is_large |= detect_features(snapshot.graph, solution.bounds.radius[0]) != solution.features
        if not is_large and not differences(self.examined, self.fingerprint, LARGE_CHANGE):
            self._owe(steps)
            if self.setup.photons.restart(moved=False):
                return replace(solution, photon_map=self.setup.photons.first_map)
            return solution

        latest = self._keep(earlier_fingerprint, solution, before)
        solution = self._follow_large_edit(snapshot, latest, moved)
        # Small edits may have added up to a large one that is already followed.
        if not is_large and self.is_focused and self._measure(solution) < (self.tolerance or 0):
            self.round = Round(steps)
            self._focus_on(None)
        return solution

    def notice_unknown_edit(self, snapshot: SceneSnapshot, solution: Solution) -> Solution:
        """The same for an edit that was made before this follower, and may be anywhere."""
        latest = State({}, solution, self.optimizer.state(), residual=0.0, ratios=1.0)
        with dr.suspend_grad():
            solution = self._follow_large_edit(snapshot, latest, moved=True)
        self._owe(self._longest_round())
        return solution

    def after_step(self, solution: Solution) -> None:
        """At the end of a round, measure what is left, and plan another if that is worth it."""
        if self.round.owed:
            self.round.taken += 1
        if self.round.owed:
            return
        if not self.is_focused:
            self.calibrate(solution)
            return
        residual = self._measure(solution)
        tolerance = self.tolerance or CAUGHT_UP
        is_wrong = residual > 3 * tolerance
        is_falling = not self.residuals or residual < 0.8 * self.residuals[-1]
        self.residuals.append(residual)
        in_first_run = self.setup.record.progress < 1  # whose own steps do the rest
        goes_on = residual > tolerance and (is_falling or is_wrong) and not in_first_run
        if goes_on and len(self.residuals) < MOST_ROUNDS:
            self._focus_on(self.focus)
            self._owe(self._longest_round())
            return
        self._focus_on(None)
        if is_wrong and not in_first_run:
            warn(
                f"The cache has not caught up with an edit: where the light changed, it is still "
                f"{residual:.0%} off. Train anew, with Trainer(scene, start_from=cache)."
            )

    def calibrate(self, solution: Solution) -> None:
        """Once the first run is over, take one and a half times its residual as the tolerance."""
        if self.tolerance is None and self.setup.record.progress >= 1:
            with dr.suspend_grad():
                usual = self._squared_residuals(solution, np.arange(MEASURED_POINTS))
            self.tolerance = max(CAUGHT_UP, 1.5 * certain_rms(usual))

    def take_validation_request(self) -> bool:
        due = self.validation_due
        self.validation_due = False
        return due

    def _follow_large_edit(self, snapshot: SceneSnapshot, latest: State, moved: bool) -> Solution:
        """Go on from that one of ``latest`` and the kept states which is nearest to the scene."""
        seen = self.setup.look_again(snapshot, latest.solution, moved)
        self.examined = self.fingerprint
        self.validation_due = True
        for state in self.kept:
            if not differences(state.fingerprint, self.fingerprint):  # the edits were undone
                self.optimizer.restore(state.optimizer, state.solution.weights)
                self.context.represent(state.solution.representation)
                self.round = Round()
                self._focus_on(None)
                return state.solution

        if seen.features != latest.solution.features:
            self.probes = self._trace_probes()
        states = [latest, *(state for state in self.kept if state is not latest)]
        solutions = [self._rescaled(seen, state) for state in states]
        changes = [
            np.clip(self.probes.residual(self.context, solution) - state.residual, -1, 1)
            for state, solution in zip(states, solutions, strict=True)
        ]
        nearest = int(np.argmin([np.square(change).mean() for change in changes]))
        solution = solutions[nearest]
        self.optimizer.restore(states[nearest].optimizer, states[nearest].solution.weights)
        if GAIN in solution.weights:
            self.optimizer.set_gain(solution.weights[GAIN])
            self.balance = channel_balance(np.exp(np.array(solution.weights[GAIN])))

        self.residuals = []
        self._focus_on(Focus.of(self.setup, solution, self.probes, changes[nearest], self.focus))
        # A small object's shadow may lie between the probes.
        fewest = self._longest_round() // 2 if moved else LARGE_EDIT_STEPS
        self._owe(max(steps_for(changes[nearest]), fewest))
        return solution

    def _rescaled(self, seen: Solution, state: State) -> Solution:
        """The weights of ``state``, scaled to the new reference. A dimmed lamp needs no more."""
        reference = self.setup.reference
        solution = replace(seen, field=state.solution.field, unit=reference.unit())
        if GAIN not in solution.weights or solution.unit[0] == 0:
            return solution
        excess = reference.ratios(self.context, solution) / state.ratios
        gain = np.array(solution.weights[GAIN]) - np.log(excess)
        gain = np.clip(gain, -9, 5)  # the logarithm is infinite for a channel without light
        return solution.with_weights(solution.weights | as_weights({GAIN: gain.astype(np.float32)}))

    def _keep(self, fingerprint: Fingerprint, solution: Solution, residual: np.ndarray) -> State:
        """The state before an edit. If it had caught up, later edits may go back to it."""
        state = State(fingerprint, solution, self.optimizer.state(), residual, ratios=1.0)
        if self.round.owed or solution.unit[0] == 0:
            return state
        # The old and the new reference share most of their noise. So the new ratios should be the
        # old ones, and not 1.
        state.ratios = np.clip(self.setup.reference.ratios(self.context, solution), 0.8, 1.25)
        is_known = any(not differences(each.fingerprint, fingerprint) for each in self.kept)
        if self.setup.record.progress >= 1 and not is_known:
            self.kept.append(state)
            if len(self.kept) > KEPT_STATES:
                del self.kept[1]
        return state

    def _trace_probes(self) -> ResidualProbes:
        return ResidualProbes.trace(self.context, self.probed_rays, np.arange(PROBE_COUNT), seed=0)

    def _squared_residuals(self, solution: Solution, rays: np.ndarray) -> np.ndarray:
        setup = self.setup
        return squared_residuals(
            self.context, solution, setup.sampler.starts, rays, seed=setup.record.steps
        )

    def _measure(self, solution: Solution) -> float:
        """The residual that is left in the focus, which then shrinks to where that is."""
        assert self.focus is not None
        rays = resample(self.focus.weights(), MEASURED_POINTS)
        squares = self._squared_residuals(solution, rays)
        self.focus.update(rays, squares)
        return certain_rms(squares)

    def _focus_on(self, focus: Focus | None) -> None:
        """Start half of the walks in ``focus``. The others keep the rest of the light right."""
        self.focus = focus
        starts = self.setup.sampler.starts
        if focus is not None:
            chosen = resample(1 + focus.weights(), dr.width(starts))
            starts = take(starts, own_copy(chosen, mi.UInt32))
        self.setup.sampler.start_from(starts)

    def _longest_round(self) -> int:
        if not self.longest_round:
            self.longest_round = max(LONGEST_AT_LEAST, int(LONGEST_SHARE * self.setup.record.steps))
        return self.longest_round

    def _owe(self, steps: int) -> None:
        steps = min(steps, self._longest_round())
        if steps > self.round.owed:
            self.round = Round(steps)
