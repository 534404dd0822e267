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
from neural_radiosity.cache.radiance_cache import RadianceCache, warn_if_untrustworthy
from neural_radiosity.scenes.media import require_supported_sensor, warn_about_media
from neural_radiosity.scenes.snapshot import DigestCache, SceneSnapshot
from neural_radiosity.train.opening import open_cache
from neural_radiosity.train.trainer import Trainer
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.solution import Solution

from .options import Options

REMEMBERED = 4  # scenes, or states of a scene, whose caches an integrator keeps


class CacheProvider:
    """A cache that was trained here follows the scene. One that was given does so only if asked."""

    def __init__(self, options: Options) -> None:
        self.options = options
        source = options.cache
        self.given = source if isinstance(source, RadianceCache) else None
        is_path = source is not None and not isinstance(source, RadianceCache)
        self.path = Path(source).absolute() if is_path else None  # type: ignore[arg-type]
        self.cache: RadianceCache | None = None  # of the latest render
        self.digests: DigestCache | None = None  # of its scene
        self.behind = False  # whether it has yet to catch up with that scene
        self.context = SceneContext(None)
        self.finished: list[RadianceCache] = []
        self.trainer: Trainer | None = None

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
                    self.cache = self._find(snapshot, sensor)
                    self.digests = snapshot.digests
                solution = self.cache.solution
                self.context.represent(solution.representation)
                self.context.update(snapshot)
                yield snapshot, self.context, solution
        finally:
            self.context.detach()

    def _find(self, snapshot: SceneSnapshot, sensor: mi.Sensor | None) -> RadianceCache:
        warn_about_media(snapshot.graph)
        if self.given is None and self.trainer is None and self.path and self.path.exists():
            self.given = self._load(self.path, snapshot)
        if self.given is not None and not self.options.follow:
            self.given.check(snapshot)
            return self.given

        self.behind = False
        for cache in reversed(self.finished):
            if not cache._differences(snapshot):
                return cache
        live = self._solve(snapshot, sensor).cache  # a cache that a render has used must not change
        cache = replace(live, training=dict(live.training))
        if not self.behind:
            self.finished = [*self.finished, cache][-REMEMBERED:]
        return cache

    def _load(self, path: Path, snapshot: SceneSnapshot) -> RadianceCache:
        """The cache in ``path``. If its training was interrupted, that is finished first."""
        cache = RadianceCache.load(path)
        if cache.training["interrupted"] and not cache._differences(snapshot):
            try:
                require_writable(path)
                trainer = open_cache(snapshot, cache, budget=self.options.budget())
            except NeuralRadiosityError as error:
                warn(f"The unfinished cache is used as it is. {error}")
            else:
                return trainer.run(path)
        warn_if_untrustworthy(cache)
        return cache

    def _solve(self, snapshot: SceneSnapshot, sensor: mi.Sensor | None) -> Trainer:
        trainer = self.trainer
        if trainer is None or not trainer._has_scene_of(snapshot):
            sensors = list(snapshot.scene.sensors())
            if sensor is not None and sensor not in sensors:
                sensors.append(sensor)
            budget = self.options.budget()
            if trainer is None:
                trainer = open_cache(snapshot, self.given, sensors, budget)
            else:
                trainer = Trainer(snapshot, start_from=trainer.cache, sensors=sensors, **budget)
            if self.trainer is not None or self.given is None:
                # The file belongs to the scene as it was loaded, and not to an edit of it.
                trainer.run(None if self.trainer else self.path)
            self.trainer = trainer
        self._follow(trainer, snapshot)
        return trainer

    def _follow(self, trainer: Trainer, snapshot: SceneSnapshot) -> None:
        options = self.options
        self.context = trainer.context
        caught_up = trainer.follow(snapshot, steps=options.follow_steps, time=options.follow_time)
        self.behind = not caught_up
        if caught_up and not trainer.done:  # the scene was dark, and has had no training yet
            trainer.run()
        if trainer.far_behind:
            warn(
                "The cache is still far behind an edit of the scene, so the picture shows some of "
                "the old light. Each render catches up further; raise 'follow_steps' or "
                "'follow_time' to get there sooner."
            )
