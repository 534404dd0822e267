"""Where a run starts: from nothing, from another cache's weights, or where a cache's run ended."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import drjit as dr

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.cache.radiance_cache import RadianceCache, require_channels
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.features import sharp_light_pdf

from .settings import Settings, override, preset_values


def _has_custom_loss(cache: RadianceCache) -> bool:
    return str(cache.training["settings"].get("loss")).startswith("custom:")


def _settings_for(cache: RadianceCache, base: dict[str, Any], given: dict[str, Any]) -> Settings:
    require_channels(cache.channels, cache.name)
    cache.solution.field.require_weights()
    architecture = cache.solution.architecture
    settings = override(base | dataclasses.asdict(architecture), given)
    if settings.architecture() != architecture:
        raise NeuralRadiosityError(
            "A cache keeps its architecture when training goes on from it. "
            "Leave out the settings that differ, or train from the start."
        )
    return settings


@dataclass(frozen=True)
class Start:
    settings: Settings
    cache: RadianceCache | None = None  # whose weights the run takes
    # Whether it is the cache's own run, with its bounds, unit, counters and optimiser state.
    continues: bool = False
    is_finished: bool = False  # whether that run has spent its budget
    stops_when_good: bool = False  # whether it may end before its time is spent
    budget_chosen: bool = False  # by the plugin, whose time is for the steps and not the set-up

    @staticmethod
    def new(
        snapshot: SceneSnapshot, preset: str, given: dict[str, Any], cache: RadianceCache | None
    ) -> Start:
        """A new run: the preset, then what the scene or ``cache`` asks for, then ``given``."""
        values = preset_values(preset, given)
        has_budget = any((values | given).get(name) for name in ("time", "steps"))
        if cache is not None:
            settings = _settings_for(cache, values, given)
        else:
            with dr.suspend_grad():
                values = values | {"sharp_light_pdf": sharp_light_pdf(snapshot.graph)}
            settings = override(values, given)
        return Start(settings, cache, stops_when_good=not has_budget)

    @staticmethod
    def resumed(cache: RadianceCache, changes: dict[str, Any]) -> Start:
        """The run that saved ``cache``, with some ``changes`` to its settings."""
        if not cache.optimizer_state:
            raise no_optimizer_state(cache)
        if _has_custom_loss(cache) and "loss" not in changes:
            raise NeuralRadiosityError(
                f"{cache.name} was trained with a custom loss: pass it again."
            )
        settings = _settings_for(cache, cache.training["settings"], changes)
        return Start(settings, cache, continues=True)

    @staticmethod
    def finished(cache: RadianceCache) -> Start:
        """The run of ``cache`` at its end, from where it can follow edits."""
        changes = {"loss": Settings.loss} if _has_custom_loss(cache) else {}
        settings = _settings_for(cache, cache.training["settings"], changes)
        return Start(settings, cache, continues=True, is_finished=True)


def no_optimizer_state(cache: RadianceCache) -> NeuralRadiosityError:
    return NeuralRadiosityError(
        f"{cache.name} holds no usable optimiser state, so its run cannot be resumed. "
        "Fine-tune it instead, with --start-from or start_from=."
    )
