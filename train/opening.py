"""How the plugin and the viewer get a trainer for a scene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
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


def open_for(
    snapshot: SceneSnapshot,
    seconds: float,
    earlier: RadianceCache | None,
    sensors: Sequence[mi.Sensor],
) -> Trainer:
    """A new run whose steps take ``seconds``, or less if the cache is good by then.

    It starts from the weights of ``earlier``, unless so long a run deserves a larger network.
    """
    start = Start.new(snapshot, "default", {"time": seconds}, None)
    architecture = start.settings.architecture()
    if earlier is not None and earlier.solution.architecture == architecture:
        start = replace(start, cache=earlier)
    start = replace(start, stops_when_good=True, budget_chosen=True)
    return Trainer(snapshot, start_from=start, sensors=sensors)
