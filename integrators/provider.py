"""Finds, trains or updates the cache that an integrator needs for a scene."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import require_writable
from neural_radiosity.cache.radiance_cache import RadianceCache, differences, warn_if_untrustworthy
from neural_radiosity.scenes.media import require_supported_scene, require_supported_sensor
from neural_radiosity.scenes.snapshot import DigestCache, SceneSnapshot
from neural_radiosity.scenes.state import SceneState
from neural_radiosity.train.setup import Setup
from neural_radiosity.train.trainer import Trainer
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.solution import Solution

from .options import Options

REMEMBERED = 4  # scenes, or states of a scene, whose caches an integrator keeps


class CacheProvider:
    """A cache that was trained here follows the scene. One that was given does so only if asked."""

    def __init__(self, options: Options) -> None:
        self.options, source = options, options.cache
        self.given = source if isinstance(source, RadianceCache) else None
        is_path = source is not None and not isinstance(source, RadianceCache)
        self.path = Path(source).absolute() if is_path else None  # type: ignore[arg-type]
        self.cache: RadianceCache | None = None  # of the latest render
        self.digests: DigestCache | None = None  # of its scene
        self.behind = False  # whether it has yet to catch up with that scene
        self.context = SceneContext(None)
        self.finished: list[RadianceCache] = []
        self.trainer: Trainer | None = None
        self.trained_state: SceneState | None = None

    @contextlib.contextmanager
    def provide(
        self, scene: mi.Scene, sensor: mi.Sensor | None
    ) -> Iterator[tuple[SceneSnapshot, SceneContext, Solution]]:
        """The light of the scene as it is. The context holds the scene only within the block."""
        try:
            with dr.suspend_grad():
                snapshot = SceneSnapshot(scene, self.digests)
                if sensor is not None:
                    require_supported_sensor(snapshot.graph, sensor)
                known = self.digests is not None and snapshot.state.same_as(self.digests.state)
                if self.cache is None:
                    self.options.warn_about_depth()
                if self.cache is None or self.behind or not known:
                    self.cache, self.digests = self._find(snapshot, sensor), snapshot.digests
                if not self.context.fits(solution := self.cache.solution):
                    self.context.detach()
                    self.context = SceneContext.of(snapshot, solution)
                self.context.update(snapshot)
                yield snapshot, self.context, solution
        finally:
            self.context.detach()

    def _find(self, snapshot: SceneSnapshot, sensor: mi.Sensor | None) -> RadianceCache:
        if self.given is None and self.trainer is None and self.path and self.path.exists():
            self.given = self._load(self.path, snapshot)
        if self.given is not None and not self.options.follow:
            self.given.check(snapshot)
            require_supported_scene(snapshot.graph, self.given.solution.features.media)
            return self.given

        self.behind = False
        for cache in reversed(self.finished):
            if not differences(cache, snapshot):
                return cache
        live = self._solve(snapshot, sensor).cache  # a cache that a render has used must not change
        cache = replace(live, training=dict(live.training))
        if not self.behind:
            self.finished = [*self.finished, cache][-REMEMBERED:]
        return cache

    def _load(self, path: Path, snapshot: SceneSnapshot) -> RadianceCache:
        """The cache in ``path``. If its training was interrupted, that is finished first."""
        cache = RadianceCache.load(path)
        if cache.training.get("interrupted") and not differences(cache, snapshot):
            budget = {k: v for k, v in self.options.budget().items() if v is not None}
            try:
                require_writable(path)
                trainer = Trainer.resume(snapshot, path, **budget)
            except NeuralRadiosityError as error:
                warn(f"The unfinished cache is used as it is. {error}")
            else:
                return trainer.run(path)
        warn_if_untrustworthy(cache)
        return cache

    def _solve(self, snapshot: SceneSnapshot, sensor: mi.Sensor | None) -> Trainer:
        earlier, state = self.trainer, self.trained_state
        if earlier is not None and state is not None and snapshot.state.same_objects(state):
            return self._follow(earlier, snapshot)
        sensors = list(snapshot.scene.sensors())
        if sensor is not None and sensor not in sensors:
            sensors.append(sensor)
        if earlier is None and self.given is not None:
            self.trainer = Trainer(Setup.finished(snapshot, self.given, sensors))
            self.trained_state = snapshot.state
            return self._follow(self.trainer, snapshot)
        start = earlier.cache if earlier else None
        trainer = Trainer(snapshot, start_from=start, sensors=sensors, **self.options.budget())
        # The file belongs to the scene as it was loaded, not to what params.update() made of it.
        trainer.run(None if earlier else self.path)
        self.trainer, self.trained_state, self.context = trainer, snapshot.state, trainer.context
        return trainer

    def _follow(self, trainer: Trainer, snapshot: SceneSnapshot) -> Trainer:
        options, self.context = self.options, trainer.context
        self.behind = not trainer.follow(
            snapshot, steps=options.follow_steps, time=options.follow_time
        )
        if not self.behind and not trainer.done:  # it was dark, and has had no training yet
            trainer.run()
        if trainer.far_behind:
            warn(
                "The cache is still far behind an edit of the scene, so the picture shows some of "
                "the old light. Each render catches up further; raise 'follow_steps' or "
                "'follow_time' to get there sooner."
            )
        return trainer
