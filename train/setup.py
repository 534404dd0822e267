"""What training needs to know of a scene before its first step."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.cache.radiance_cache import (
    RadianceCache,
    differences,
    require_channels,
    warn_if_untrustworthy,
)
from neural_radiosity.caustics.builder import PhotonMapBuilder
from neural_radiosity.nn.channels import channel_count
from neural_radiosity.nn.field import are_finite, as_weights
from neural_radiosity.nn.networks import initial_weights
from neural_radiosity.scenes.media import require_supported_scene, scatters
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.features import detect_features, sharp_light_pdf
from neural_radiosity.transport.media.collisions import Eye
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.starting_rays import Rays, starting_rays, with_media

from .bounds import grid_bounds
from .record import Record
from .sampling.sampler import PointSampler
from .settings import Settings, override, preset_values
from .spectra import choose_channels
from .validation.light_traced import held_share
from .validation.path_traced import Reference

OWN_LOOP_STEPS = 500  # the budget that sets the number of photons, where there is no other


def choose_settings(
    snapshot: SceneSnapshot, preset: str, given: dict[str, Any], old: RadianceCache | None
) -> Settings:
    """The preset, then what the scene or the ``old`` cache asks for, then the ``given`` values."""
    values = preset_values(preset, given)
    if old is None:
        with dr.suspend_grad():
            return override(values | {"sharp_light_pdf": sharp_light_pdf(snapshot.graph)}, given)
    require_channels(old.channels, old.name)
    settings = override(values | dataclasses.asdict(old.solution.architecture), given)
    if settings.architecture() != old.solution.architecture:
        raise NeuralRadiosityError(
            "A cache keeps its architecture when training goes on from it. "
            "Leave out the settings that differ, or train from the start."
        )
    return settings


class Setup:
    """The scene's context, the ``initial`` solution, and the sources of points and photons.

    Fine-tuning takes the weights of the ``old`` cache. A run that ``continues`` also keeps that
    cache's bounds, features, unit and counters.
    """

    DRJIT_STRUCT: ClassVar = {"context": SceneContext, "initial": Solution, "sampler": PointSampler}

    def __init__(
        self,
        snapshot: SceneSnapshot,
        settings: Settings,
        sensors: Sequence[mi.Sensor] | None = None,
        old: RadianceCache | None = None,
        continues: bool = False,
    ) -> None:
        scene = snapshot.scene
        if old is not None and old.solution.field is not None:
            raise NeuralRadiosityError(
                "A cache of your own network cannot be fine-tuned, or follow edits. Train it in "
                "your own loop."
            )
        self.settings, self.record = settings, Record(settings)
        self.is_stale = False  # whether the scene was edited after ``initial`` was trained
        self.sensors = list(scene.sensors() if sensors is None else sensors)
        with dr.suspend_grad():
            self.fingerprint, self.digests = snapshot.fingerprint, snapshot.digests
            self.eye = Eye.of(scene, self.sensors)
            rays = starting_rays(scene, self.sensors, settings.seed, scatters(snapshot.graph))
            solution = old.solution if old and continues else self._untrained(snapshot, rays, old)
            require_supported_scene(snapshot.graph, solution.features.media)
            self.context = SceneContext.of(snapshot, solution)
            self._start_walks(rays)
            if old and continues and differences(old, snapshot):
                self.measure_lamps()
            self.photons = PhotonMapBuilder(self.context, solution.bounds, self.eye)
            solution = replace(solution, photon_map=solution.photon_map or self.photons.first_map)
            self.reference = Reference.trace(self.context, solution, self.sampler.starts)
        self.initial = solution if continues else replace(solution, unit=self.reference.unit())
        if old and continues:
            self.record.carry_on(old.training)

    @staticmethod
    def finished(
        snapshot: SceneSnapshot, cache: RadianceCache, sensors: Sequence[mi.Sensor] | None = None
    ) -> Setup:
        """That of a run whose result is ``cache``, so that it can follow edits from there."""
        steps = max(1, cache.training["steps"])
        settings = choose_settings(snapshot, "default", {"steps": steps}, cache)
        setup = Setup(snapshot, settings, sensors, cache, continues=True)
        setup.record.entries["steps"], setup.is_stale = steps, bool(differences(cache, snapshot))
        return setup

    @staticmethod
    def for_own_loop(scene: mi.Scene, settings: Settings | None) -> Setup:
        require_usable_variant()
        snapshot = SceneSnapshot.of(scene)
        with dr.suspend_grad():
            default = Settings(guiding=False, sharp_light_pdf=sharp_light_pdf(snapshot.graph))
        return Setup(snapshot, settings or default)

    def _untrained(
        self, snapshot: SceneSnapshot, rays: Rays, old: RadianceCache | None
    ) -> Solution:
        architecture, seed = self.settings.architecture(), self.settings.seed
        bounds = grid_bounds(snapshot.scene, rays, aligned=architecture.edge_resolution > 0)
        features = detect_features(snapshot.graph, bounds.radius[0])
        if old is None:
            weights = as_weights(initial_weights(architecture, channel_count(), seed))
        else:
            weights, kept = old.solution.weights, old.solution.bounds
            # The old grid is worth keeping only if it still covers the scene.
            shift = dr.max(dr.abs(kept.center - bounds.center))
            shift += dr.abs(kept.radius - bounds.radius)
            bounds = kept if shift[0] < min(kept.radius[0], bounds.radius[0]) else bounds
        channels = choose_channels(
            snapshot.scene, self.sensors, rays, old.solution.channels if old else None
        )
        return Solution(
            architecture, features, bounds, weights, dr.opaque(mi.Float, 1), channels=channels
        )

    def context_for(self, solution: Solution) -> SceneContext:
        """The set-up's context, or a copy of it for a network that the user wrote."""
        if solution.field is None:
            return self.context
        return replace(self.context, architecture=solution.architecture, own_field=True)

    def _start_walks(self, rays: Rays) -> None:
        starts = with_media(self.context, rays, self.eye)
        self.sampler = PointSampler(self.context, self.settings, starts)

    def measure_lamps(self) -> None:
        """After an edit, give the context the lamps' new spectrum."""
        scene, channels = self.context.scene, self.context.channels
        self.context.channels = choose_channels(scene, [], self.sampler.starts, channels)

    def retrace(self, solution: Solution, moved: bool) -> None:
        """Trace the reference again after an edit, in which something may have ``moved``."""
        if moved:
            scene, scattering = self.context.scene, self.context.features.scattering_media
            self._start_walks(starting_rays(scene, self.sensors, self.settings.seed, scattering))
        self.reference = Reference.trace(self.context, solution, self.sampler.starts)

    def validate(self, cache: RadianceCache) -> float:
        """Compare ``cache`` with traced paths, record the result, and return its brightness."""
        ratio, solution, batch = 1.0, cache.solution, self.photons.batch
        with dr.suspend_grad():
            if self.reference.typical_radiance > 0:
                ratio, error = self.reference.brightness(solution)
                cache.training["brightness"] = [ratio, error]
            if batch is not None and not solution.features.media:
                cache.training["light_held"] = held_share(
                    self.context_for(solution), solution, batch
                )
        warn_if_untrustworthy(cache)
        return ratio

    def finish_own_loop(self, solution: Solution) -> RadianceCache:
        """The validated cache of a loop that the user wrote, with its final photon map."""
        if not are_finite(solution.weights):
            raise NeuralRadiosityError(
                "The weights are not finite: training diverged. Lower the learning rate."
            )
        self.photons.plan(None, OWN_LOOP_STEPS, 0)
        with dr.suspend_grad():
            solution = self.photons.refine(solution, 1)
            if solution.field is not None:  # its queries must hold their surface records
                self.reference = self.reference.for_context(
                    self.context_for(solution), self.sampler.starts
                )
        record = Record(self.settings).entries
        record["settings"]["loss"] = "custom:own loop"
        self.validate(cache := RadianceCache(solution, self.fingerprint, record, "in memory"))
        return cache
