"""The one way in which the plugin and the viewer get a trainer for a scene."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import mitsuba as mi

from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.scenes.snapshot import SceneSnapshot

from .start import Start
from .trainer import Trainer


def open_cache(
    snapshot: SceneSnapshot,
    cache: RadianceCache | None,
    sensors: Sequence[mi.Sensor] | None = None,
    budget: dict[str, Any] | None = None,
) -> Trainer:
    """A trainer whose remaining steps bring ``cache`` up to date with the scene.

    Args:
        snapshot: The scene.
        cache: Without one, the run is new. An interrupted run of this scene is resumed. Any other
            cache keeps its settings, and has steps left only if the scene differs from its own.
        sensors: Views that deserve more training points; by default, the scene's.
        budget: The ``time`` or ``steps`` of a new or a resumed run.
    """
    if cache is None:
        start = Start.new(snapshot, "default", budget or {}, None)
    elif cache.training["interrupted"] and not cache._differences(snapshot):
        start = Start.resumed(cache, budget or {})
    else:
        start = Start.finished(cache)
    return Trainer(snapshot, start_from=start, sensors=sensors)
