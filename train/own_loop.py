"""The parts of a training loop, for users who write that loop themselves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.nn.field import Weights, are_finite
from neural_radiosity.nn.networks import Parts
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.features import sharp_light_pdf
from neural_radiosity.transport.fields import UserField, UserFunction
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.points import Points

from .equation import Estimator, estimate_rhs, evaluate_lhs, radiance_reader
from .record import Record
from .settings import Settings
from .setup import Setup
from .start import Start

Network = Mapping[str, Any] | UserFunction  # the weights of ours, or one that the user wrote

PHOTON_STEPS = 500  # such a loop gets the photons of a run with this many steps


class RenderingEquation:
    """L = E + T L for one scene, with a neural network in the place of L.

    Radiance is in units of the scene's typical radiance, and has one column per point. For our
    network's ``weights``, its rows are the colour channels of the smooth part and then those of the
    sharp part. For a function of a ``mi.SurfaceInteraction3f``, it is a ``mi.Spectrum``.
    """

    DRJIT_STRUCT: ClassVar = {"_setup": Setup}

    def __init__(self, scene: mi.Scene, settings: Settings | None = None) -> None:
        require_usable_variant()
        snapshot = SceneSnapshot.of(scene)
        with dr.suspend_grad():
            default = Settings(guiding=False, sharp_light_pdf=sharp_light_pdf(snapshot.graph))
            self._fingerprint = snapshot.fingerprint
        self._setup = Setup(snapshot, Start(settings or default))

    @property
    def weights(self) -> Weights:
        """The untrained weights, for an optimiser of ``drjit.opt``."""
        return {key: mi.TensorXf(value) for key, value in self._setup.initial.weights.items()}

    def sample_points(self, count: int, seed: int | mi.UInt32) -> Points:
        """The next batch of surface points. Give each step another ``seed``."""
        setup = self._setup
        seed = mi.UInt32(seed)
        dr.make_opaque(seed)
        with dr.suspend_grad():
            return setup.sampler.sample(setup.context, count, seed, setup.reference.target_depth)

    def lhs(self, network: Network, points: Points) -> Any:
        """The radiance that the network gives at ``points``."""
        query = replace(points.query, record=points.si)
        rows = evaluate_lhs(self._solution(network), replace(points, query=query))
        return Parts.of(rows).total() if callable(network) else rows

    def rhs(self, network: Network, points: Points, samples: int = 8) -> Any:
        """The radiance that ``points`` scatter, of the lamps' light and the network's."""
        solution = self._solution(network)
        context = replace(self._setup.context, representation=solution.representation)
        estimator = Estimator(samples, depth=self._setup.reference.target_depth)
        read = radiance_reader(solution, estimator)
        (rows,) = estimate_rhs(context, solution, read, points, estimator).buffers
        return Parts.of(rows).total() if callable(network) else rows

    def cache(self, network: Network) -> RadianceCache:
        """A cache to render. Warns if it is clearly darker or brighter than the scene."""
        if not callable(network):
            network = {key: dr.detach(value) for key, value in network.items()}
        solution = self._solution(network)
        if not are_finite(solution.weights):
            raise NeuralRadiosityError(
                "The weights are not finite: training diverged. Lower the learning rate."
            )
        setup = self._setup
        setup.photons.plan(None, PHOTON_STEPS, 0)
        with dr.suspend_grad():
            solution = setup.photons.refine(solution, 1)
        record = Record(setup.settings).entries
        record["settings"]["loss"] = "custom:own loop"
        cache = RadianceCache(solution, self._fingerprint, record, "in memory")
        setup.validate(cache)
        return cache

    def _solution(self, network: Network) -> Solution:
        initial = self._setup.initial
        if not callable(network):
            return initial.with_weights(network)
        representation = UserField.representation(initial.representation)
        return replace(initial, representation=representation, field=UserField(network))
