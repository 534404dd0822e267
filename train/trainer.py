"""The training loop."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.archive import read_archive, write_archive
from neural_radiosity.nn.cache import RadianceCache, from_archive, require_channels, to_archive
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.model import Model, initial_weights
from neural_radiosity.scenes.backend import channel_count, require_usable_variant
from neural_radiosity.scenes.errors import NeuralRadiosityError, warn
from neural_radiosity.scenes.files import PathLike
from neural_radiosity.scenes.fingerprint import take_fingerprint
from neural_radiosity.scenes.support import require_supported_scene

from . import watchdog
from .detail import favour_detail
from .gradient import GradientEstimator, statistics
from .lanes import take
from .optimizer import Optimizer
from .origins import starting_rays
from .schedule import learning_rate, restraints
from .session import run_to_end
from .settings import override, preset_values
from .survey import Survey, inhabited_bounds, sharp_light_pdf, warn_if_untrustworthy

FINGERPRINT_RAYS = 512
AIMING_STEPS = 250
SNAPSHOT_STEPS = 50
MAX_RECOVERIES = 3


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
        scene: mi.Scene,
        *,
        preset: str = "default",
        start_from: RadianceCache | PathLike | None = None,
        sensors: Sequence[mi.Sensor] | None = None,
        **settings: Any,
    ) -> None:
        began = perf_counter()
        require_usable_variant()
        if not isinstance(scene, mi.Scene):
            raise NeuralRadiosityError(
                f"Trainer needs a Mitsuba scene, not {type(scene).__name__}. Use mi.load_file()."
            )
        values = preset_values(preset, settings)
        if start_from is None:
            values = values | {"sharp_light_pdf": sharp_light_pdf(scene)}
        else:
            if not isinstance(start_from, RadianceCache):
                start_from = RadianceCache.load(start_from)
            require_channels(start_from._channels, start_from._name)
            values = values | dataclasses.asdict(start_from._model.architecture)
        self.settings = override(values, settings)
        if start_from and start_from._model.architecture != self.settings.architecture():
            raise NeuralRadiosityError(
                "A cache keeps its architecture when training goes on from it. "
                "Leave out the settings that differ, or train from the start."
            )
        require_supported_scene(scene)

        self._scene = scene
        with dr.suspend_grad():
            hints = list(scene.sensors() if sensors is None else sensors)
            self._starts = starting_rays(scene, hints, self.settings.seed)
            self._gradient = GradientEstimator(scene, self.settings, self._starts)
            model = self._initial_model(start_from)
            rays = take(self._starts, dr.arange(mi.UInt32, FINGERPRINT_RAYS))
            fingerprint = take_fingerprint(scene, np.vstack([rays.origin, rays.direction]).T)
        self._optimizer = Optimizer(self.settings, model.weights)
        self._snapshot = self._optimizer.state(), model.weights
        self._record: dict[str, Any] = {
            "settings": self.settings.record(),
            "mitsuba": mi.__version__,
            "steps": 0,
            "seconds": 0.0,
            "setup_seconds": 0.0,
            "dropped_samples": 0,
            "recoveries": 0,
            "brightness": None,
        }
        self.cache = RadianceCache(model, fingerprint, self._record)
        self._spend(perf_counter() - began)

    def _initial_model(self, start_from: RadianceCache | None) -> Model:
        """Survey the scene, and fit new or inherited weights to its size and brightness."""
        architecture = self.settings.architecture()
        aligned = architecture.edge_resolution > 0
        center, axes, radius = inhabited_bounds(self._scene, self._starts, aligned)
        weights = initial_weights(architecture, channel_count(), self.settings.seed)
        model = Model(
            architecture,
            as_weights(weights),
            mi.Point3f(center.tolist()),
            mi.Matrix3f(axes.tolist()),
            mi.Float(radius),
            mi.Float(1),
        )
        if start_from is not None:
            old = start_from._model
            model.weights = dict(old.weights)
            shift = np.abs(np.ravel(old.center) - center).max() + abs(old.radius[0] - radius)
            # The old grid is worth keeping only if it still covers the scene.
            if shift < min(radius, old.radius[0]):
                model.center, model.radius = mi.Point3f(old.center), mi.Float(old.radius)
                model.axes = mi.Matrix3f(old.axes)
        dr.make_opaque(model)
        self._survey = Survey.take(self._scene, model, self._starts)
        self._unit = self._survey.typical_radiance()
        model.radiance_unit = dr.opaque(mi.Float, self._unit)
        return model

    @staticmethod
    def resume(scene: mi.Scene, path: PathLike, **settings: Any) -> Trainer:
        """Go on with the run that ``Trainer.save`` wrote. A new budget counts from its start."""
        archive = read_archive(path)
        cache, state = from_archive(archive, path), archive.group("optimizer")
        cache.check(scene)
        earlier = cache.training["settings"]
        if str(earlier.get("loss")).startswith("custom:") and "loss" not in settings:
            raise NeuralRadiosityError(f"'{path}' was trained with a custom loss: pass it again.")
        trainer = Trainer(scene, start_from=cache, **vars(override(earlier, settings)))
        expected = {key: len(value) for key, value in trainer._optimizer.state().items()}
        if {key: value.size for key, value in state.items()} != expected:
            raise NeuralRadiosityError(
                f"'{path}' holds no usable optimiser state, so its run cannot be resumed. "
                "Fine-tune it instead, with --start-from or start_from=."
            )
        trainer._optimizer.restore(state)
        trainer._snapshot = trainer._optimizer.state(), cache._model.weights
        trainer.cache._model, trainer._unit = cache._model, cache._model.radiance_unit[0]
        for name in ("steps", "seconds", "setup_seconds", "dropped_samples", "recoveries"):
            trainer._record[name] = cache.training.get(name, 0)
        return trainer

    @property
    def steps(self) -> int:
        """Steps taken so far."""
        return self._record["steps"]

    @property
    def seconds(self) -> float:
        """Wall time spent on set-up, compilation and steps."""
        return self._record["seconds"]

    @property
    def progress(self) -> float:
        """The share of the budget that is spent, from 0 to 1."""
        if self._unit == 0:
            return 1.0
        by_steps = self.steps / (self.settings.steps or math.inf)
        # Set-up and the first step, which compiles, are no part of the schedule.
        setup = self._record["setup_seconds"]
        remaining = (self.settings.time or math.inf) - setup
        by_time = (self.seconds - setup) / remaining if remaining > 0 else 1
        by_time = by_time if self.steps else 0
        return min(1.0, max(by_steps, by_time))

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the scene has nothing to learn."""
        return self.progress >= 1

    def step(self) -> float:
        """Take one optimiser step, update ``cache``, and return the loss."""
        if self._unit == 0:
            return 0.0
        began, settings, step = perf_counter(), self.settings, self.steps
        guided = settings.guiding and step >= settings.guide_start
        learning = ["radiance"]
        if guided and step < (settings.guide_stop or math.inf):
            learning.append("guide")
        rate = learning_rate(settings, step, self.progress) * 0.25 ** self._record["recoveries"]

        aims = settings.points == "walks" and settings.detail_share > 0
        if aims and step and step % AIMING_STEPS == 0:
            with dr.suspend_grad():
                self._gradient.source = favour_detail(
                    self._scene, self.cache._model, self._starts, settings.detail_share
                )
        with dr.resume_grad(), dr.isolate_grad():  # mi.render() suspends gradients
            gradients, sums = self._gradient(
                dataclasses.replace(self.cache._model, weights=self._optimizer.weights()),
                step,
                restraints(settings, step, self.progress),
                {network: self._optimizer.loss_scale(network) for network in learning},
                guided,
            )
            self._optimizer.step(gradients, rate, blend=1 / max(1, settings.averaging * step))
        seen = statistics(sums)
        self._record["steps"] += 1
        self._record["dropped_samples"] += seen.dropped
        self._record["brightness"] = None
        self._keep_or_roll_back(watchdog.diagnosis(seen, self._survey, self._unit, step))
        self._spend(perf_counter() - began)
        if step == 0:
            self._record["setup_seconds"] = self.seconds
        return seen.loss

    def _spend(self, seconds: float) -> None:
        self._record["seconds"] += seconds

    def _require_finite(self) -> None:
        if not watchdog.are_finite(self._optimizer.average):
            self._keep_or_roll_back("the weights are not finite")

    def _keep_or_roll_back(self, fault: str | None) -> None:
        optimizer = self._optimizer
        if fault is None and self.steps % SNAPSHOT_STEPS == 0:
            if watchdog.are_finite(optimizer.average):
                self._snapshot = optimizer.state(), optimizer.average
            else:
                fault = "the weights are not finite"
        if fault is not None:
            optimizer.restore(self._snapshot[0])
            optimizer.average = self._snapshot[1]
        self.cache._model.weights = optimizer.average
        if fault is None:
            return
        if self._record["recoveries"] >= MAX_RECOVERIES:
            raise NeuralRadiosityError(
                f"Training diverged at step {self.steps}: {fault}. Lower 'learning_rate', and "
                "check that no material reflects more light than it receives."
            )
        self._record["recoveries"] += 1
        warn(
            f"Training diverged at step {self.steps}: {fault}. "
            "It goes on from earlier weights, at a quarter of the learning rate."
        )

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
        if dropped := self._record["dropped_samples"]:
            warn(f"Training dropped {dropped} non-finite samples. Check materials and lights.")
        if self._unit == 0:
            return 1.0
        self._require_finite()
        with dr.suspend_grad():
            ratio, error = self._survey.brightness(self._scene, self.cache._model, self._starts)
        self._record["brightness"] = [ratio, error]
        warn_if_untrustworthy(self.cache)
        return ratio

    def save(self, path: PathLike) -> None:
        """Write the cache together with the optimiser's state, for ``Trainer.resume``."""
        self._require_finite()
        archive = to_archive(self.cache)
        archive.header["training"] = self._record | {"interrupted": not self.done}
        state = self._optimizer.state()
        archive.arrays |= {f"optimizer/{key}": np.array(value) for key, value in state.items()}
        write_archive(path, archive)
