"""Finds, trains or updates the cache that an integrator needs for a scene."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mitsuba as mi

from neural_radiosity.nn.cache import RadianceCache, differences
from neural_radiosity.nn.vetting import load_and_vet
from neural_radiosity.scenes.reading import Reading
from neural_radiosity.scenes.support import require_supported_scene
from neural_radiosity.train import Trainer

# Scenes, or states of a scene, that an integrator remembers having trained for.
REMEMBERED = 4


@dataclass
class CacheKeeper:
    """A cache that was given is only ever checked. One that was trained here is kept up to date."""

    given: RadianceCache | None
    path: Path | None
    budget: dict[str, Any]
    trained: list[RadianceCache] = field(default_factory=list)

    def cache_for(self, reading: Reading, sensor: mi.Sensor | None) -> RadianceCache:
        if self.given is None and not self.trained and self.path and self.path.exists():
            self.given = load_and_vet(self.path)
        if self.given is not None:
            require_supported_scene(reading.graph)
            self.given.check(reading)
            return self.given

        for cache in reversed(self.trained):
            if not differences(cache, reading):
                return cache
        sensors = list(reading.scene.sensors())
        if sensor is not None and sensor not in sensors:
            sensors.append(sensor)
        latest = self.trained[-1] if self.trained else None
        trainer = Trainer(reading, start_from=latest, sensors=sensors, **self.budget)
        # The file belongs to the scene as it was loaded, not to what params.update() made of it.
        cache = trainer.run(None if self.trained else self.path)
        self.trained = [*self.trained, cache][-REMEMBERED:]
        return cache
