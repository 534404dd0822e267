"""The training loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.scenes.snapshot import SceneSnapshot

from . import schedule
from .edits.follower import EditFollower
from .optimizer import Optimizer
from .run import run_to_end, save_run
from .settings import override
from .setup import Setup
from .start import Start, no_optimizer_state
from .step import Batch, Objective, Statistics, step_gradient
from .stopping import shorten_if_good
from .watchdog import Watchdog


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
        scene: mi.Scene | SceneSnapshot,
        *,
        preset: str = "default",
        start_from: RadianceCache | PathLike | Start | None = None,
        sensors: Sequence[mi.Sensor] | None = None,
        **settings: Any,
    ) -> None:
        require_usable_variant()
        began = perf_counter()
        snapshot = SceneSnapshot.of(scene)
        if isinstance(start_from, PathLike):
            start_from = RadianceCache.load(start_from)
        if isinstance(start_from, Start):
            start = start_from
        else:
            start = Start.new(snapshot, preset, settings, start_from)
        is_stale = start.continues and start.cache and start.cache._differences(snapshot)

        setup = Setup(snapshot, start, sensors)
        self._setup = setup
        self._batch = Batch.of(setup.settings)
        self._stops_when_good = start.stops_when_good
        self.settings = setup.settings
        self.record = setup.record
        self.context = setup.context
        self.cache = RadianceCache(
            setup.initial, snapshot.fingerprint, self.record.entries, "in memory"
        )
        self._optimizer = Optimizer(self.settings, setup.initial.weights)
        if start.cache is not None and start.continues:
            self._restore_optimizer(start.cache, required=not start.is_finished)
        self._follower = EditFollower(setup, self._optimizer, snapshot)
        if is_stale:
            self.cache.solution = self._follower.notice_unknown_edit(snapshot, setup.initial)
        else:
            self._follower.calibrate(setup.initial)
        self._dark = self.cache.solution.unit[0] == 0  # kept, as reading it waits for the device
        self._watchdog = Watchdog(self._optimizer, setup)
        self.record.spend(perf_counter() - began)
        self._plan_photons()

    def step(self) -> float:
        """Take one optimiser step, update ``cache``, and return the loss."""
        if self._dark:
            return 0.0
        with self.record.timing(), dr.resume_grad(), dr.isolate_grad():  # mi.render suspends them
            statistics = self._descend()
        self.record.count_step(statistics.dropped)

        with self.record.timing(), dr.suspend_grad():
            self._watchdog.after_step(statistics)
            solution = self.cache.solution.with_weights(self._optimizer.average)
            self._follower.after_step(solution)
            if self._stops_when_good and not self.done:
                shorten_if_good(self._setup, solution)
            self.cache.solution = self._setup.photons.refine(solution, self.progress)
            if schedule.aims_walks(self.steps) and not self.done and not self._follower.is_focused:
                self._setup.sampler.aim(self.context, self.cache.solution)
        return statistics.loss

    def _descend(self) -> Statistics:
        optimizer = self._optimizer
        stage = schedule.at(self.settings, self.steps, self.record.progress)
        stage = self._follower.round.adjust(stage, self.settings, self.steps)
        objective = Objective(
            restraints=stage.restraints.opaque(),
            balance=self._follower.balance,
            scales={network: optimizer.loss_scale(network) for network in stage.learning},
            guided=stage.guided,
            depth=self._setup.reference.target_depth,
        )
        current = self.cache.solution.with_weights(optimizer.weights())
        gradients, sums = step_gradient(self._setup, current, self._batch, objective)
        rate = stage.learning_rate * self._watchdog.rate_factor
        optimizer.step(gradients, rate, stage.gain_rate, stage.blend)
        return Statistics.of(sums)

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
        deadline = perf_counter() + (math.inf if time is None else time)
        last_step = self.steps + (math.inf if steps is None else steps)
        self._notice_edits(SceneSnapshot.of(scene, self._follower.digests))
        while self._is_behind and self.steps < last_step:
            self.step()
            if perf_counter() > deadline:
                break
        if not self._is_behind and self.done and self._follower.take_validation_request():
            self._setup.validate(self._finite_cache())
        return not self._is_behind

    def _notice_edits(self, snapshot: SceneSnapshot) -> None:
        if not self._has_scene_of(snapshot):
            raise NeuralRadiosityError(
                "A trainer follows edits of its own scene only. For another, make a new one: "
                "Trainer(scene, start_from=trainer.cache)."
            )
        before = self.cache.solution
        self.context.represent(before.representation)
        self.context.update(snapshot)
        if snapshot.state.same_as(self._follower.digests.state):
            return
        with dr.suspend_grad():
            after = self._follower.notice(snapshot, before)
        self.cache.solution = after
        self.cache.fingerprint = snapshot.fingerprint
        self._dark = after.unit[0] == 0
        if after.weights is not before.weights:  # the watchdog's earlier ones no longer fit
            self._watchdog.take_snapshot()
        if after.photon_map is not before.photon_map:
            self._plan_photons()

    def _has_scene_of(self, snapshot: SceneSnapshot) -> bool:
        return snapshot.state.same_objects(self._follower.digests.state)

    def _restore_optimizer(self, cache: RadianceCache, required: bool) -> None:
        if self._optimizer.fits(cache.optimizer_state):
            self._optimizer.restore(cache.optimizer_state, cache.solution.weights)
        elif required:
            raise no_optimizer_state(cache)

    def train_again(self, *, time: float | None = None, steps: int | None = None) -> None:
        """Plan a further budget, with a schedule of its own. ``step`` or ``run`` then spends it."""
        budget = override({}, {"time": time, "steps": steps})
        self.record.start_again(budget.time, budget.steps)
        self._stops_when_good = False
        self._plan_photons()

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
        cache = RadianceCache.load(path)
        start = Start.resumed(cache, settings)
        snapshot = SceneSnapshot.of(scene)
        cache.check(snapshot)
        return Trainer(snapshot, start_from=start, sensors=sensors)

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
        return 1.0 if self._dark else min(self.record.progress, self._follower.round.progress)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the scene has nothing to learn."""
        return self.progress >= 1

    @property
    def far_behind(self) -> bool:
        """Whether much of a large edit has yet to be followed."""
        return self._follower.round.far_behind and not self._dark

    @property
    def _is_behind(self) -> bool:
        return self._follower.round.owed > 0 and not self._dark

    def _plan_photons(self) -> None:
        """Give photons their share of what is left of the budget, or of the catching up."""
        record = self.record
        photons = self._setup.photons
        if record.progress < 1:
            seconds = max(record.seconds_left, 1e-3)
            steps = record.most_steps - record.steps
            photons.plan(seconds, steps, self.progress)
        elif owed := self._follower.round.owed:
            photons.plan(None, owed, self.progress)

    def _finite_cache(self) -> RadianceCache:
        self._watchdog.require_finite()
        self.cache.solution = self.cache.solution.with_weights(self._optimizer.average)
        return self.cache
