"""The training loop."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike
from neural_radiosity.nn.cache import RadianceCache, differences, require_channels
from neural_radiosity.nn.model import Model
from neural_radiosity.scenes.reading import Reading
from neural_radiosity.scenes.support import require_supported_scene

from . import schedule
from .detail import favour_detail
from .equation import RenderingEquation
from .follower import Follower
from .following import LARGE_EDIT_STEPS
from .gradient import GradientEstimator, statistics
from .needs import sharp_light_pdf
from .optimizer import Optimizer
from .record import Record
from .resuming import SavedRun, save_run
from .session import run_to_end
from .settings import Settings, override, preset_values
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
        scene: mi.Scene | Reading,
        *,
        preset: str = "default",
        start_from: RadianceCache | PathLike | _Resumed | None = None,
        sensors: Sequence[mi.Sensor] | None = None,
        **settings: Any,
    ) -> None:
        began = perf_counter()
        require_usable_variant()
        resumed = isinstance(start_from, _Resumed)
        reading, old = Reading.of(scene), _inherited_model(start_from)
        with dr.suspend_grad():
            self.settings = _choose_settings(reading, preset, settings, old)
        self.record = Record(self.settings)
        self._equation = equation = RenderingEquation(reading, self.settings, old, sensors, resumed)
        self._gradient = GradientEstimator(equation)
        self._optimizer = Optimizer(self.settings, equation.weights)
        self._watchdog = Watchdog(self._optimizer, self.record, equation.survey)
        self._follower = Follower(equation, self._optimizer, reading)
        model = equation.with_weights(self._optimizer.average)
        self.cache = RadianceCache(model, equation.fingerprint, self.record.entries)
        self.record.spend(perf_counter() - began)
        if isinstance(start_from, _Resumed):
            self.record.carry_on(start_from.cache.training)
            model.caustics = start_from.cache.model.caustics or model.caustics
        self._plan_photons()

    def step(self) -> float:
        """Take one optimiser step, update ``cache``, and return the loss."""
        if self._is_dark:
            return 0.0
        optimizer, catch_up = self._optimizer, self._follower.catch_up
        now = schedule.at(self.settings, self.steps, self.record.progress)
        now = catch_up.stage(now, self.settings, self.steps)
        with self.record.timing(), dr.resume_grad(), dr.isolate_grad():  # mi.render suspends them
            if now.aims_walks:
                self._aim_walks()
            scales = {network: optimizer.loss_scale(network) for network in now.learning}
            gradients, sums = self._gradient(
                optimizer.weights(), self.steps, now.restraints, scales, now.guided
            )
            rate = now.learning_rate * self._watchdog.caution
            optimizer.step(gradients, rate, now.gain_rate, now.blend)
            seen = statistics(sums)
        self.record.count_step(seen.dropped)
        catch_up.taken += catch_up.owed > 0
        self._watchdog.review(seen)
        self.cache.model.weights = optimizer.average
        self._trace_photons()
        return seen.loss

    def follow(
        self, scene: mi.Scene | Reading, *, steps: int | None = None, time: float | None = None
    ) -> bool:
        """Catch up with edits of the trainer's scene, and return whether that is done.

        ``steps`` and ``time`` bound the work. Later calls, or ``step``, do the rest.
        """
        deadline, follower = perf_counter() + (math.inf if time is None else time), self._follower
        reading = follower.read(scene)
        self._equation.scene = reading.scene
        if not reading.state.same_as(follower.memory.state):
            self._notice(reading)
        for _ in range(follower.catch_up.owed if steps is None else steps):
            if not follower.catch_up.owed or self._is_dark:
                break
            self.step()
            if perf_counter() > deadline:
                break
        if follower.catch_up.owed and not self._is_dark:
            return False
        if follower.check_due and self.done:
            follower.check_due = False
            self._equation.verify(self._finite_cache())
        return True

    def _notice(self, reading: Reading) -> None:
        equation, model = self._equation, self.cache.model
        require_supported_scene(reading.graph, model.handling.media)
        if not reading.state.same_kernels(self._follower.memory.state):
            self._gradient.replayed.forget()
        survey, rough = equation.survey, equation.model.caustics
        with dr.suspend_grad():
            self._follower.notice(reading, self.steps)
        self.cache.fingerprint, model.weights = equation.fingerprint, self._optimizer.average
        model.radiance_unit = equation.model.radiance_unit
        if equation.survey is not survey:
            self._watchdog.expect(equation.survey)
        if equation.model.caustics is not rough:
            model.caustics = equation.model.caustics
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
        return self._equation.verify(self._finite_cache())

    def save(self, path: PathLike) -> None:
        """Write the cache together with the optimiser's state, for ``Trainer.resume``."""
        save_run(path, self._finite_cache(), self._optimizer, self.done)

    @staticmethod
    def resume(scene: mi.Scene | Reading, path: PathLike, **settings: Any) -> Trainer:
        """Go on with the run that ``Trainer.save`` wrote. A new budget counts from its start."""
        run, reading = SavedRun.load(path), Reading.of(scene)
        run.cache.check(reading)
        trainer = Trainer(reading, start_from=_Resumed(run.cache), **vars(run.settings(settings)))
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
        return 1.0 if self._is_dark else min(self.record.progress, self._follower.catch_up.progress)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the scene has nothing to learn."""
        return self.progress >= 1

    @property
    def far_behind(self) -> bool:
        """Whether much of a large edit has yet to be followed."""
        catch_up = self._follower.catch_up
        return catch_up.owed >= max(LARGE_EDIT_STEPS, catch_up.length / 3) and not self._is_dark

    @property
    def _is_dark(self) -> bool:
        return self.cache.model.radiance_unit[0] == 0

    def _aim_walks(self) -> None:
        equation, share = self._equation, self.settings.detail_share
        with dr.suspend_grad():
            equation.source = favour_detail(
                equation.scene, self.cache.model, equation.starts, share
            )

    def _plan_photons(self) -> None:
        if (focus := self._equation.focus) is None:
            return
        settings, left = self.settings, 1 - self.record.progress
        if left > 0:
            seconds = settings.time and max(settings.time - self.seconds, 1e-3)
            focus.plan(seconds, settings.steps and math.ceil(settings.steps * left), self.progress)
        elif owed := self._follower.catch_up.owed:
            focus.plan(None, owed, self.progress)

    def _trace_photons(self) -> None:
        if (focus := self._equation.focus) is None:
            return
        with self.record.timing(), dr.suspend_grad():
            finer, model = focus.advance(self._equation.scene, self.progress), self.cache.model
        # A resumed run may have come with more.
        if finer and (model.caustics is None or finer.photons[0] > model.caustics.photons[0]):
            model.caustics = finer

    def _finite_cache(self) -> RadianceCache:
        self._watchdog.require_finite()
        self.cache.model.weights = self._optimizer.average
        return self.cache


@dataclasses.dataclass
class _Resumed:
    """As ``start_from``: the run of this cache goes on."""

    cache: RadianceCache


def finished_run(reading: Reading, cache: RadianceCache, sensors: list[mi.Sensor]) -> Trainer:
    """A trainer that takes ``cache`` for its result, and can follow the scene from there."""
    steps = max(1, cache.training["steps"])
    trainer = Trainer(reading, start_from=_Resumed(cache), sensors=sensors, steps=steps)
    trainer.record.entries["steps"] = steps
    if differences(cache, reading):  # by an edit whose size is not known
        follower = trainer._follower
        follower.owe(follower.longest_for(steps))
        with dr.suspend_grad():
            follower.rescale(moved=False)
        trainer.cache.model = trainer._equation.with_weights(trainer._optimizer.average)
        trainer._plan_photons()
    return trainer


def release_scene(trainer: Trainer) -> None:
    """Let go of the scene until ``follow``: an integrator that holds its scene leaks at exit."""
    trainer._equation.scene = None


def _inherited_model(start_from: RadianceCache | PathLike | _Resumed | None) -> Model | None:
    if start_from is None:
        return None
    if isinstance(start_from, _Resumed):
        start_from = start_from.cache
    cache = start_from if isinstance(start_from, RadianceCache) else RadianceCache.load(start_from)
    require_channels(cache.channels, cache.name)
    return cache.model


def _choose_settings(
    reading: Reading, preset: str, given: dict[str, Any], old: Model | None
) -> Settings:
    values = preset_values(preset, given)
    if old is None:
        return override(values | {"sharp_light_pdf": sharp_light_pdf(reading.graph)}, given)
    settings = override(values | dataclasses.asdict(old.architecture), given)
    if settings.architecture() != old.architecture:
        raise NeuralRadiosityError(
            "A cache keeps its architecture when training goes on from it. "
            "Leave out the settings that differ, or train from the start."
        )
    return settings
