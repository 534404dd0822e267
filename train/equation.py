"""The two sides of a scene's rendering equation: the parts from which training loops are made."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import channel_count, require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.nn.cache import RadianceCache
from neural_radiosity.nn.field import Evaluation, Weights
from neural_radiosity.nn.model import Model
from neural_radiosity.nn.vetting import warn_if_untrustworthy
from neural_radiosity.scenes.reading import Reading
from neural_radiosity.scenes.support import require_supported_scene, scatters, unlisted_volumes
from neural_radiosity.transport.guiding import Guide
from neural_radiosity.transport.samples import Samples, mix

from .audit import held_share
from .estimate import Estimate, estimate_rhs
from .focus import Focus
from .initial import initial_model
from .needs import sharp_light_pdf
from .origins import Eye, Rays, immersed, starting_rays
from .points import Points, Walkers, shape_areas, uniform_points, walk
from .record import blank_record
from .settings import Settings
from .survey import Survey
from .watchdog import are_finite

# A target takes one more collision in a medium for each so many that a path from there takes.
COLLISIONS_PER_LEVEL, DEEPEST = 3.0, 6
FAINTEST_CHANNEL = 0.05  # of the mean; bounds the weight that the loss gives to a dark channel
OWN_LOOP_STEPS = 500  # the budget that sets the number of photons, where there is no other


class RenderingEquation:
    """L = E + T L for one scene, with a neural network in the place of L.

    Radiance has one column per point. Its rows are the colour channels of the smooth part and then
    those of the sharp part, in units of the scene's typical radiance.
    """

    # What a frozen function must watch.
    DRJIT_STRUCT: ClassVar = {
        "scene": object,
        "model": Model,
        "source": object,
        "walkers": Walkers,
        "depth": int,
        "balance": object,
    }

    def __init__(
        self,
        scene: mi.Scene | Reading,
        settings: Settings | None = None,
        start_from: Model | None = None,
        sensors: Sequence[mi.Sensor] | None = None,
        resumed: bool = False,
    ) -> None:
        """A ``resumed`` model keeps its units and its handling of the scene."""
        require_usable_variant()
        reading = Reading.of(scene)
        scene = self.scene = reading.scene
        self.sensors = list(scene.sensors() if sensors is None else sensors)
        with dr.suspend_grad():
            settings = settings or Settings(
                guiding=False, sharp_light_pdf=sharp_light_pdf(reading.graph)
            )
            self.settings = settings
            self.batched: Evaluation = "batched-half" if settings.half_precision else "batched"
            self.fingerprint = reading.fingerprint
            self.eye = Eye.of(scene, self.sensors)
            rays = starting_rays(scene, self.sensors, settings.seed, scatters(reading.graph))
            if resumed and start_from is not None:
                self.model = dataclasses.replace(start_from)
            else:
                self.model = initial_model(reading.graph, rays, settings, start_from)
            require_supported_scene(reading.graph, self.model.handling.media)
            self.model.unlisted = unlisted_volumes(reading.graph)
            self._start_walks(rays)
            self.walkers = Walkers.unstarted(2)
            self.rebalance(np.ones(channel_count()))
            self.focus = None
            if self.model.handling.small_lamp_area and self.model.handling.haze:
                warn(
                    "Where glass or mirrors bend a small lamp's light into a medium, the cache "
                    "finds it only by chance, as 'volpath' does, and that of point lights never. "
                    "Give the medium a 'null' boundary, or enlarge the lamp."
                )
            if self.model.handling.small_lamp_area:
                self.focus = Focus(scene, dataclasses.replace(self.model, caustics=None), self.eye)
                self.model.caustics = self.focus.rough
            self.resurvey(moved=False)
        if not resumed:
            self.model.radiance_unit = dr.opaque(mi.Float, self.survey.typical_radiance())

    def _start_walks(self, rays: Rays) -> None:
        media = self.model.handling.media
        self.starts = immersed(self.scene, rays, self.eye) if media else rays
        if self.settings.points == "area" and media:
            raise NeuralRadiosityError(
                "Points uniform by area never lie in the scene's media. Set points to 'walks'."
            )
        self.source = self.starts if self.settings.points == "walks" else shape_areas(self.scene)

    def resurvey(self, moved: bool) -> None:
        """Trace the survey's paths in the scene as it is, in which something may have ``moved``."""
        if moved:
            hazy = self.model.handling.haze
            self._start_walks(starting_rays(self.scene, self.sensors, self.settings.seed, hazy))
        self.survey = Survey.take(self.scene, self.model, self.starts)
        # The network holds light that depends on the direction less well.
        collisions = self.survey.collisions * (2 if self.model.handling.directed_media else 1)
        self.depth = min(1 + int(collisions / COLLISIONS_PER_LEVEL), DEEPEST)

    def rebalance(self, colour: np.ndarray) -> None:
        """Let the loss see light of this colour as white, or it would neglect a faint channel."""
        factors = 1 / np.maximum(colour / colour.mean(), FAINTEST_CHANNEL)
        self.balance = mi.Spectrum(factors.tolist())
        dr.make_opaque(self.balance)

    def refocus(self, forget: bool) -> None:
        """Trace the caustics roughly again, if they have changed."""
        if self.focus is None:
            return
        if forget:
            self.focus.land.forget()
        if self.focus.scout(self.scene):
            self.model.caustics = self.focus.rough

    @property
    def weights(self) -> Weights:
        """The untrained weights, for an optimiser of ``drjit.opt``."""
        return {key: mi.TensorXf(value) for key, value in self.model.weights.items()}

    def with_weights(self, weights: Mapping[str, Any]) -> Model:
        own = {key: weights[key] for key in self.model.weights}
        return dataclasses.replace(self.model, weights=own)

    def sample_points(self, count: int, seed: int | mi.UInt32) -> Points:
        """The next batch of surface points. Give each step another ``seed``."""
        seed = mi.UInt32(seed)
        dr.make_opaque(seed)
        with dr.suspend_grad():
            if self.settings.points == "area":
                samples = Samples.grouped(mix(seed, 2), dr.arange(mi.UInt32, count))
                return Points.at(self.model, uniform_points(self.scene, self.source, samples), seed)
            if dr.width(self.walkers) != count:
                self.walkers = Walkers.unstarted(count)
            points, self.walkers = walk(
                self.scene, self.model, self.source, self.walkers, seed, self.depth
            )
            dr.eval(points, self.walkers)
            return points

    def lhs(self, weights: Mapping[str, Any], points: Points) -> Any:
        """The radiance that the network gives at ``points``."""
        model = self.with_weights(weights)
        radiance = model.rows(model.radiance(points.query, points.active, self.batched))
        dr.eval(radiance)
        return radiance

    def rhs(self, weights: Mapping[str, Any], points: Points, samples: int = 8) -> Any:
        """The radiance that ``points`` scatter, of the lamps' light and the network's."""
        return self.estimate_rhs(weights, points, samples).buffers[0]

    def estimate_rhs(
        self,
        weights: Mapping[str, Any],
        points: Points,
        samples: int,
        buffers: int = 1,
        attached: bool = True,
        guide: Guide | None = None,
        white_damping: mi.Float | float = 0.0,
    ) -> Estimate:
        """``rhs``, with the choices and the single samples that ``Trainer`` needs."""
        model = self.with_weights(weights)
        return estimate_rhs(
            self.scene,
            model,
            points,
            samples,
            buffers,
            attached,
            self.batched,
            guide,
            white_damping,
            self.depth,
        )

    def cache(self, weights: Mapping[str, Any]) -> RadianceCache:
        """A cache with these weights. Warns if it is clearly darker or brighter than the scene."""
        model = self.with_weights({key: dr.detach(weights[key]) for key in self.model.weights})
        if not are_finite(model.weights):
            raise NeuralRadiosityError(
                "The weights are not finite: training diverged. Lower the learning rate."
            )
        if self.focus is not None:
            self.focus.plan(None, OWN_LOOP_STEPS, 0)
            with dr.suspend_grad():
                model.caustics = self.focus.advance(self.scene, 1)
        record = blank_record(self.settings)
        record["settings"]["loss"] = "custom:own loop"
        cache = RadianceCache(model, self.fingerprint, record)
        self.verify(cache)
        return cache

    def verify(self, cache: RadianceCache) -> float:
        """Record, and return, the cache's brightness relative to traced paths."""
        ratio, model = 1.0, cache.model
        with dr.suspend_grad():
            if self.survey.typical_radiance() > 0:
                ratio, error = self.survey.brightness(model)
                cache.training["brightness"] = [ratio, error]
            if (
                self.focus is not None
                and self.focus.volley is not None
                and not model.handling.media
            ):
                cache.training["light_held"] = held_share(
                    self.scene, model, self.eye, self.focus.volley
                )
        warn_if_untrustworthy(cache)
        return ratio
