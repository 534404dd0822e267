"""The training loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike
from neural_radiosity.nn.cache import RadianceCache, require_channels
from neural_radiosity.nn.model import Model
from neural_radiosity.scenes.reading import Reading
from neural_radiosity.transport.split import sharp_light_pdf

from . import schedule
from .detail import favour_detail
from .equation import RenderingEquation
from .gradient import GradientEstimator, statistics
from .optimizer import Optimizer
from .record import Record
from .resuming import SavedRun, save_run
from .session import run_to_end
from .settings import Settings, override, preset_values
from .watchdog import Watchdog


class Trainer:
    """Solves the light of ``scene`` into a radiance cache.

    Args:
        scene: The scene. Make a new trainer after changing it.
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
        start_from: RadianceCache | PathLike | None = None,
        sensors: Sequence[mi.Sensor] | None = None,
        **settings: Any,
    ) -> None:
        began = perf_counter()
        require_usable_variant()
        reading, old = Reading.of(scene), _inherited_model(start_from)
        self.settings = _choose_settings(reading.scene, preset, settings, old)
        self.record = Record(self.settings)
        self._equation = equation = RenderingEquation(reading, self.settings, old, sensors)
        self._gradient = GradientEstimator(equation)
        self._optimizer = Optimizer(self.settings, equation.weights)
        self._watchdog = Watchdog(self._optimizer, self.record, equation.survey)
        model = equation.with_weights(self._optimizer.average)
        self.cache = RadianceCache(model, equation.fingerprint, self.record.entries)
        self.record.spend(perf_counter() - began)

    def step(self) -> float:
        """Take one optimiser step, update ``cache``, and return the loss."""
        if self._is_dark:
            return 0.0
        optimizer, now = self._optimizer, schedule.at(self.settings, self.steps, self.progress)
        with self.record.timing(), dr.resume_grad(), dr.isolate_grad():  # mi.render suspends them
            if now.aims_walks:
                self._aim_walks()
            scales = {network: optimizer.loss_scale(network) for network in now.learning}
            gradients, sums = self._gradient(
                optimizer.weights(), self.steps, now.restraints, scales, now.guided
            )
            optimizer.step(gradients, now.learning_rate * self._watchdog.caution, now.blend)
            seen = statistics(sums)
        self.record.count_step(seen.dropped)
        self._watchdog.review(seen)
        self.cache.model.weights = optimizer.average
        return seen.loss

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
    def resume(scene: mi.Scene, path: PathLike, **settings: Any) -> Trainer:
        """Go on with the run that ``Trainer.save`` wrote. A new budget counts from its start."""
        run, reading = SavedRun.load(path), Reading.of(scene)
        run.cache.check(reading)
        trainer = Trainer(reading, start_from=run.cache, **vars(run.settings(settings)))
        run.restore(trainer._optimizer)
        trainer._watchdog.take_snapshot()
        trainer._equation.model = dataclasses.replace(run.cache.model)
        trainer.cache.model = run.cache.model
        trainer.record.carry_on(run.cache.training)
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
        return 1.0 if self._is_dark else self.record.progress

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the scene has nothing to learn."""
        return self.progress >= 1

    @property
    def _is_dark(self) -> bool:
        return self.cache.model.radiance_unit[0] == 0

    def _aim_walks(self) -> None:
        equation, share = self._equation, self.settings.detail_share
        with dr.suspend_grad():
            equation.source = favour_detail(
                equation.scene, self.cache.model, equation.starts, share
            )

    def _finite_cache(self) -> RadianceCache:
        self._watchdog.require_finite()
        self.cache.model.weights = self._optimizer.average
        return self.cache


def _inherited_model(start_from: RadianceCache | PathLike | None) -> Model | None:
    if start_from is None:
        return None
    cache = start_from if isinstance(start_from, RadianceCache) else RadianceCache.load(start_from)
    require_channels(cache.channels, cache.name)
    return cache.model


def _choose_settings(
    scene: mi.Scene, preset: str, given: dict[str, Any], old: Model | None
) -> Settings:
    values = preset_values(preset, given)
    if old is None:
        return override(values | {"sharp_light_pdf": sharp_light_pdf(scene)}, given)
    settings = override(values | dataclasses.asdict(old.architecture), given)
    if settings.architecture() != old.architecture:
        raise NeuralRadiosityError(
            "A cache keeps its architecture when training goes on from it. "
            "Leave out the settings that differ, or train from the start."
        )
    return settings
