"""What training needs to know of a scene: before its first step, and again after an edit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import drjit as dr
import mitsuba as mi

from neural_radiosity.cache.radiance_cache import RadianceCache, warn_if_untrustworthy
from neural_radiosity.caustics.builder import PhotonMapBuilder
from neural_radiosity.nn.channels import channel_count
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.networks import initial_weights
from neural_radiosity.scenes.media import scatters, warn_about_media
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.features import detect_features
from neural_radiosity.transport.fields import GridBounds, GridField
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.representation import Representation
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.starting_rays import Rays, starting_rays, with_media

from .bounds import grid_bounds
from .record import Record
from .sampling.sampler import PointSampler
from .spectra import choose_channels
from .start import Start
from .validation.light_traced import held_share
from .validation.path_traced import Reference


def _still_covers(old: GridBounds, new: GridBounds) -> bool:
    shift = dr.max(dr.abs(old.center - new.center)) + dr.abs(old.radius - new.radius)
    return shift[0] < min(old.radius[0], new.radius[0])


class Setup:
    """The scene's context, the ``initial`` solution, and the sources of points and photons."""

    DRJIT_STRUCT: ClassVar = {"context": SceneContext, "initial": Solution, "sampler": PointSampler}

    def __init__(
        self, snapshot: SceneSnapshot, start: Start, sensors: Sequence[mi.Sensor] | None = None
    ) -> None:
        scene = snapshot.scene
        warn_about_media(snapshot.graph)
        self.settings = start.settings
        self.record = Record(start.settings, start.budget_chosen)
        self.sensors = list(scene.sensors() if sensors is None else sensors)

        with dr.suspend_grad():
            self.context = SceneContext.of(snapshot, Representation())
            self.viewpoint = Viewpoint.of(scene, self.sensors)
            rays = starting_rays(scene, self.sensors, self.settings.seed, scatters(snapshot.graph))
            if start.cache is not None and start.continues:
                solution = start.cache.solution
                self.record.carry_on(start.cache.training, start.is_finished)
            else:
                solution = self._untrained(snapshot, rays, start.cache)
            self.context.represent(solution.representation)
            self._start_walks(rays)
            self.photons = PhotonMapBuilder(self.context, solution.bounds, self.viewpoint)
            solution = replace(solution, photon_map=solution.photon_map or self.photons.first_map)
            self.reference = Reference.trace(self.context, solution, self.sampler.starts)
        if not start.continues:
            solution = replace(solution, unit=self.reference.unit())
        self.initial = solution

    def _untrained(
        self, snapshot: SceneSnapshot, rays: Rays, old: RadianceCache | None
    ) -> Solution:
        architecture = self.settings.architecture()
        bounds = grid_bounds(self.context, rays, aligned=architecture.edge_resolution > 0)
        if old is None:
            weights = as_weights(initial_weights(architecture, channel_count(), self.settings.seed))
        else:
            weights = old.solution.weights
            if _still_covers(old.solution.bounds, bounds):
                bounds = old.solution.bounds
        old_channels = None if old is None else old.solution.channels
        representation = Representation(
            architecture=architecture,
            features=detect_features(snapshot.graph, bounds.radius[0]),
            channels=choose_channels(snapshot.scene, self.sensors, rays, old_channels),
        )
        return Solution(representation, bounds, GridField(weights), unit=dr.opaque(mi.Float, 1))

    def _start_walks(self, rays: Rays) -> None:
        starts = with_media(self.context, rays, self.viewpoint)
        self.sampler = PointSampler(self.context, self.settings, starts)

    def look_again(self, snapshot: SceneSnapshot, solution: Solution, moved: bool) -> Solution:
        """Find anew what an edit may have changed: features, spectra, caustics and the reference.

        Returns ``solution`` with those. Its weights and its unit are as they were.
        """
        scene = snapshot.scene
        features = detect_features(snapshot.graph, solution.bounds.radius[0])
        moved |= features != solution.features
        channels = choose_channels(scene, [], self.sampler.starts, solution.channels)
        representation = replace(solution.representation, features=features, channels=channels)
        self.context.represent(representation)
        solution = replace(solution, representation=representation)

        if moved:
            seed = self.settings.seed
            self._start_walks(starting_rays(scene, self.sensors, seed, features.scattering_media))
        if self.photons.restart(moved) or moved:
            solution = replace(solution, photon_map=self.photons.first_map)
        self.reference = Reference.trace(self.context, solution, self.sampler.starts)
        return solution

    def validate(self, cache: RadianceCache) -> float:
        """Compare ``cache`` with traced paths, record the result, and return its brightness."""
        solution = cache.solution
        ratio = 1.0
        context = self.context
        if not solution.representation.same_kernels(context.representation):
            context = replace(context, representation=solution.representation)
        with dr.suspend_grad():
            if self.reference.typical_radiance > 0:
                ratio, error = self.reference.brightness(context, solution)
                cache.training["brightness"] = [ratio, error]
            if self.photons.batch is not None:
                share = held_share(context, solution, self.photons.batch)
                cache.training["light_held"] = share
        if not cache.training["budget_chosen"]:  # otherwise, whoever chose it trains again
            warn_if_untrustworthy(cache)
        return ratio
