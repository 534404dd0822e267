"""Finds, trains or updates the cache that an integrator needs for a scene."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mitsuba as mi

from neural_radiosity.nn.cache import RadianceCache
from neural_radiosity.scenes.fingerprint import differences
from neural_radiosity.scenes.support import require_supported_scene
from neural_radiosity.train import Trainer
from neural_radiosity.train.survey import load_and_vet

# Scenes, or states of a scene, that an integrator remembers having trained for.
REMEMBERED = 4


@dataclass
class CacheKeeper:
    """A cache that was given is only ever checked. One that was trained here is kept up to date."""

    given: RadianceCache | None
    path: Path | None
    budget: dict[str, Any]
    trained: list[RadianceCache] = field(default_factory=list)

    def cache_for(self, scene: mi.Scene, sensor: mi.Sensor | None) -> RadianceCache:
        if self.given is None and not self.trained and self.path and self.path.exists():
            self.given = load_and_vet(self.path)
        if self.given is not None:
            require_supported_scene(scene)
            self.given.check(scene)
            return self.given

        for cache in reversed(self.trained):
            if not differences(cache._fingerprint, scene):
                return cache
        sensors = list(scene.sensors())
        if sensor is not None and sensor not in sensors:
            sensors.append(sensor)
        latest = self.trained[-1] if self.trained else None
        trainer = Trainer(scene, start_from=latest, sensors=sensors, **self.budget)
        # The file belongs to the scene as it was loaded, not to what params.update() made of it.
        cache = trainer.run(None if self.trained else self.path)
        self.trained = [*self.trained, cache][-REMEMBERED:]
        return cache
