"""The two sides of a scene's rendering equation: the parts from which training loops are made."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.nn.cache import RadianceCache
from neural_radiosity.nn.field import Evaluation, Weights
from neural_radiosity.nn.model import Model
from neural_radiosity.nn.vetting import warn_if_untrustworthy
from neural_radiosity.scenes.reading import Reading
from neural_radiosity.scenes.support import require_supported_scene
from neural_radiosity.transport.guiding import Guide
from neural_radiosity.transport.samples import Samples, mix
from neural_radiosity.transport.split import sharp_light_pdf

from .estimate import Estimate, estimate_rhs
from .initial import initial_model
from .origins import starting_rays
from .points import Points, Walkers, shape_areas, uniform_points, walk
from .record import blank_record
from .settings import Settings
from .survey import Survey
from .watchdog import are_finite


class RenderingEquation:
    """L = E + T L for one scene, with a neural network in the place of L.

    Radiance has one column per point. Its rows are the colour channels of the smooth part and then
    those of the sharp part, in units of the scene's typical radiance.
    """

    # What a frozen function must watch.
    DRJIT_STRUCT: ClassVar = {"scene": object, "model": Model, "source": object, "walkers": Walkers}

    def __init__(
        self,
        scene: mi.Scene | Reading,
        settings: Settings | None = None,
        start_from: Model | None = None,
        sensors: Sequence[mi.Sensor] | None = None,
    ) -> None:
        require_usable_variant()
        reading = Reading.of(scene)
        require_supported_scene(reading.graph)
        scene = self.scene = reading.scene
        settings = settings or Settings(guiding=False, sharp_light_pdf=sharp_light_pdf(scene))
        self.settings = settings
        self.batched: Evaluation = "batched-half" if settings.half_precision else "batched"
        with dr.suspend_grad():
            self.fingerprint = reading.fingerprint
            hints = list(scene.sensors() if sensors is None else sensors)
            self.starts = starting_rays(scene, hints, settings.seed)
            self.source = self.starts if settings.points == "walks" else shape_areas(scene)
            self.walkers = Walkers.unstarted(2)
            self.model = initial_model(scene, self.starts, settings, start_from)
            self.survey = Survey.take(scene, self.model, self.starts)
        self.model.radiance_unit = dr.opaque(mi.Float, self.survey.typical_radiance())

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
                return Points.at(uniform_points(self.scene, self.source, samples), seed)
            if dr.width(self.walkers) != count:
                self.walkers = Walkers.unstarted(count)
            points, self.walkers = walk(self.scene, self.model, self.source, self.walkers, seed)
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
        )

    def cache(self, weights: Mapping[str, Any]) -> RadianceCache:
        """A cache with these weights. Warns if it is clearly darker or brighter than the scene."""
        model = self.with_weights({key: dr.detach(weights[key]) for key in self.model.weights})
        if not are_finite(model.weights):
            raise NeuralRadiosityError(
                "The weights are not finite: training diverged. Lower the learning rate."
            )
        record = blank_record(self.settings)
        record["settings"]["loss"] = "custom:own loop"
        cache = RadianceCache(model, self.fingerprint, record)
        self.verify(cache)
        return cache

    def verify(self, cache: RadianceCache) -> float:
        """Record, and return, the cache's brightness relative to traced paths."""
        if cache.model.radiance_unit[0] == 0:
            return 1.0
        with dr.suspend_grad():
            ratio, error = self.survey.brightness(cache.model)
        cache.training["brightness"] = [ratio, error]
        warn_if_untrustworthy(cache)
        return ratio
