"""The training loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import warn
from neural_radiosity.base.files import PathLike
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.solution import Solution

from . import schedule
from .edits.follower import EditFollower
from .optimizer import Optimizer
from .run import SavedRun, run_to_end, save_run
from .setup import Setup, choose_settings
from .step import Batch, Objective, Statistics, step_gradient
from .watchdog import Watchdog

# Runs after each step, and returns the solution to go on with.
Hook = Callable[[Solution, Statistics], Solution]


class Trainer:
    """Solves the light of ``scene`` into a radiance cache.

    Args:
        scene: The scene. Call ``follow`` after changing it.
        preset: ``"default"`` or ``"paper"``.
        start_from: A cache to fine-tune, or its file. It may be another scene's.
        sensors: Views that deserve more training points; by default, the scene's.
        settings: Values that replace the preset's, such as ``time=60`` or ``steps=2000``.
    """

    def __init__(
        self,
        scene: mi.Scene | SceneSnapshot | Setup,
        *,
        preset: str = "default",
        start_from: RadianceCache | PathLike | None = None,
        sensors: Sequence[mi.Sensor] | None = None,
        **settings: Any,
    ) -> None:
        require_usable_variant()
        began = perf_counter()
        if not isinstance(setup := scene, Setup):
            snapshot, old = SceneSnapshot.of(scene), start_from
            old = old if isinstance(old, RadianceCache | None) else RadianceCache.load(old)
            setup = Setup(snapshot, choose_settings(snapshot, preset, settings, old), sensors, old)
        self._setup, self._batch = setup, Batch.of(setup.settings)
        self.settings, self.record, self.context = setup.settings, setup.record, setup.context
        self.cache = RadianceCache(
            setup.initial, setup.fingerprint, self.record.entries, "in memory"
        )
        self._optimizer = Optimizer(self.settings, setup.initial.weights)
        self._follower = EditFollower(setup, self._optimizer)
        if setup.is_stale:
            self.cache.solution = self._follower.notice_unknown_edit(setup.initial)
        self._dark = self.cache.solution.unit[0] == 0  # kept, as reading it waits for the device
        self._watchdog = Watchdog(self._optimizer, setup)
        self.record.spend(perf_counter() - began)
        self._plan_photons()

    def step(self) -> float:
        """Take one optimiser step, update ``cache``, and return the loss."""
        if self._dark:
            return 0.0
        optimizer, follower = self._optimizer, self._follower
        stage = schedule.at(self.settings, self.steps, self.record.progress)
        stage = follower.catch_up.adjust(stage, self._setup)
        with self.record.timing(), dr.resume_grad(), dr.isolate_grad():  # mi.render suspends them
            scales = {network: optimizer.loss_scale(network) for network in stage.learning}
            limits, depth = stage.restraints.opaque(), self._setup.reference.target_depth
            objective = Objective(limits, follower.balance, scales, stage.guided, depth)
            current = self.cache.solution.with_weights(optimizer.weights())
            gradients, sums = step_gradient(self._setup, current, self._batch, objective)
            rate = stage.learning_rate * self._watchdog.rate_factor
            optimizer.step(gradients, rate, stage.gain_rate, stage.blend)
            statistics = Statistics.of(sums)
        self.record.count_step(statistics.dropped)

        solution = self.cache.solution.with_weights(optimizer.average)
        hooks: list[Hook] = [self._watchdog.after_step, follower.after_step]
        with self.record.timing(), dr.suspend_grad():
            for hook in (*hooks, self._trace_photons, self._aim_walks):
                solution = hook(solution, statistics)
        self.cache.solution = solution
        return statistics.loss

    def follow(
        self,
        scene: mi.Scene | SceneSnapshot,
        *,
        steps: int | None = None,
        time: float | None = None,
    ) -> bool:
        """Catch up with edits of the trainer's scene, and return whether that is done.

        ``steps`` and ``time`` bound the work. Later calls, or ``step``, do the rest.
        """
        deadline, follower = perf_counter() + (math.inf if time is None else time), self._follower
        snapshot, solution = follower.snapshot(scene), self.cache.solution
        self.context.update(snapshot)
        if follower.is_edited(snapshot):
            self.cache.solution = follower.notice(snapshot, solution)
            self.cache.fingerprint, self._dark = (
                snapshot.fingerprint,
                self.cache.solution.unit[0] == 0,
            )
            if self.cache.solution.weights is not solution.weights:  # earlier weights no longer fit
                self._watchdog.take_snapshot()
            if self.cache.solution.photon_map is not solution.photon_map:
                self._plan_photons()
        last_step = self.steps + (math.inf if steps is None else steps)
        while self._is_behind and self.steps < last_step:
            self.step()
            if perf_counter() > deadline:
                break
        if not self._is_behind and self.done and follower.take_validation_request():
            self._setup.validate(self._finite_cache())
        return not self._is_behind

    def run(
        self,
        path: PathLike | None = None,
        *,
        progress: bool = True,
        callback: Callable[[Trainer, float], None] | None = None,
    ) -> RadianceCache:
        """Step until ``done``, then ``verify``.

        With a ``path``, the run is saved there as it goes, at its end, and on Ctrl-C or SIGTERM.
        ``callback(trainer, loss)`` follows each step.
        """
        run_to_end(self, path, progress, callback)
        return self.cache

    def verify(self) -> float:
        """The cache's brightness relative to traced paths. Warns if it is clearly not 1."""
        if dropped := self.record.entries["dropped_samples"]:
            warn(f"Training dropped {dropped} non-finite samples. Check materials and lights.")
        return self._setup.validate(self._finite_cache())

    def save(self, path: PathLike) -> None:
        """Write the cache together with the optimiser's state, for ``Trainer.resume``."""
        save_run(path, self._finite_cache(), self._optimizer, self.done)

    @staticmethod
    def resume(
        scene: mi.Scene | SceneSnapshot,
        path: PathLike,
        *,
        sensors: Sequence[mi.Sensor] | None = None,
        **settings: Any,
    ) -> Trainer:
        """Go on with the run that ``Trainer.save`` wrote. A new budget counts from its start."""
        run, snapshot = SavedRun.load(path), SceneSnapshot.of(scene)
        run.cache.check(snapshot)
        chosen = choose_settings(snapshot, "default", vars(run.settings(settings)), run.cache)
        trainer = Trainer(Setup(snapshot, chosen, sensors, old=run.cache, continues=True))
        run.restore(trainer._optimizer)
        trainer._watchdog.take_snapshot()
        return trainer

    @property
    def steps(self) -> int:
        """Steps taken so far."""
        return self.record.steps

    @property
    def seconds(self) -> float:
        """Wall time spent on set-up, compilation and steps."""
        return self.record.seconds

    @property
    def progress(self) -> float:
        """The share of the budget that is spent, from 0 to 1."""
        return 1.0 if self._dark else min(self.record.progress, self._follower.catch_up.progress)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the scene has nothing to learn."""
        return self.progress >= 1

    @property
    def far_behind(self) -> bool:
        """Whether much of a large edit has yet to be followed."""
        return self._follower.catch_up.far_behind and not self._dark

    @property
    def _is_behind(self) -> bool:
        return self._follower.catch_up.owed > 0 and not self._dark

    def _aim_walks(self, solution: Solution, _: Statistics) -> Solution:
        if schedule.aims_walks(self.steps) and not self.done and self._follower.region is None:
            self._setup.sampler.aim(self.context, solution)
        return solution

    def _trace_photons(self, solution: Solution, _: Statistics) -> Solution:
        return self._setup.photons.refine(solution, self.progress)

    def _plan_photons(self) -> None:
        """Give photons their share of what is left of the budget, or of the catching up."""
        settings, left, photons = self.settings, 1 - self.record.progress, self._setup.photons
        if left > 0:
            seconds = settings.time and max(settings.time - self.seconds, 1e-3)
            steps = settings.steps and math.ceil(settings.steps * left)
            photons.plan(seconds, steps, self.progress)
        elif owed := self._follower.catch_up.owed:
            photons.plan(None, owed, self.progress)

    def _finite_cache(self) -> RadianceCache:
        self._watchdog.require_finite()
        self.cache.solution = self.cache.solution.with_weights(self._optimizer.average)
        return self.cache
