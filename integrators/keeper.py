"""Finds, trains or updates the cache that an integrator needs for a scene."""

from __future__ import annotations

import copy
from pathlib import Path

import mitsuba as mi

from neural_radiosity.base.errors import warn
from neural_radiosity.nn.cache import RadianceCache, differences, require_channels
from neural_radiosity.nn.vetting import load_and_vet
from neural_radiosity.scenes.reading import Reading
from neural_radiosity.scenes.state import SceneState
from neural_radiosity.scenes.support import require_supported_scene
from neural_radiosity.train.trainer import Trainer, finished_run, release_scene

from .options import Options

# Scenes, or states of a scene, that an integrator remembers having trained for.
REMEMBERED = 4


def _snapshot(cache: RadianceCache) -> RadianceCache:
    """A trainer's cache is live, and one that a render has used must stay as it was."""
    return RadianceCache(copy.copy(cache.model), cache.fingerprint, dict(cache.training))


class CacheKeeper:
    """A cache that was trained here follows the scene. One that was given does so only if asked."""

    def __init__(self, options: Options) -> None:
        self.options, source = options, options.cache
        self.given = source if isinstance(source, RadianceCache) else None
        is_path = source is not None and not isinstance(source, RadianceCache)
        self.path = Path(source).absolute() if is_path else None  # type: ignore[arg-type]
        self.finished: list[RadianceCache] = []
        self.trainer: Trainer | None = None
        self.state: SceneState | None = None  # of the trainer's scene
        self.behind = False

    def cache_for(self, reading: Reading, sensor: mi.Sensor | None) -> RadianceCache:
        if self.given is None and self.trainer is None and self.path and self.path.exists():
            self.given = load_and_vet(self.path)
        if self.given is not None and not self.options.follow:
            self.given.check(reading)
            require_supported_scene(reading.graph, self.given.model.handling.media)
            return self.given

        self.behind = False
        for cache in reversed(self.finished):
            if not differences(cache, reading):
                return cache
        try:
            cache = self._solve(reading, sensor)
        finally:
            if self.trainer is not None:
                release_scene(self.trainer)
        if not self.behind:
            self.finished = [*self.finished, cache][-REMEMBERED:]
        return cache

    def _solve(self, reading: Reading, sensor: mi.Sensor | None) -> RadianceCache:
        earlier = self.trainer
        if earlier is not None and self.state and reading.state.same_objects(self.state):
            return self._follow(earlier, reading)
        sensors = list(reading.scene.sensors())
        if sensor is not None and sensor not in sensors:
            sensors.append(sensor)
        if earlier is None and self.given is not None:
            require_channels(self.given.channels, self.given.name)
            self.trainer, self.state = finished_run(reading, self.given, sensors), reading.state
            return self._follow(self.trainer, reading)
        start = earlier.cache if earlier else None
        trainer = Trainer(reading, start_from=start, sensors=sensors, **self.options.budget())
        # The file belongs to the scene as it was loaded, not to what params.update() made of it.
        trainer.run(None if earlier else self.path)
        self.trainer, self.state = trainer, reading.state
        return _snapshot(trainer.cache)

    def _follow(self, trainer: Trainer, reading: Reading) -> RadianceCache:
        bounds = self.options.follow_steps, self.options.follow_time
        self.behind = not trainer.follow(reading, steps=bounds[0], time=bounds[1])
        if not self.behind and not trainer.done:  # it was dark, and has had no training yet
            trainer.run()
        if trainer.far_behind:
            warn(
                "The cache is still far behind an edit of the scene, so the picture shows some of "
                "the old light. Each render catches up further; raise 'follow_steps' or "
                "'follow_time' to get there sooner."
            )
        return _snapshot(trainer.cache)
