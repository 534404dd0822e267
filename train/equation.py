"""The two sides of the rendering equation L = E + T L, at a batch of points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey, row_sums, take
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.nn.field import Evaluation, Weights
from neural_radiosity.nn.networks import Parts
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.rhs import Incident, sample_rhs
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.scatter import Guide
from neural_radiosity.transport.solution import OwnField, Solution, call_field
from neural_radiosity.transport.walks.points import Points

from .settings import Settings
from .setup import Setup

Network = Mapping[str, Any] | OwnField  # the weights of ours, or one that the user wrote

WIDEST_FUSED = 64  # beyond this width, matrix products beat a network fused into one kernel
SHARP_DISCOUNT = 0.7  # the guide knows no viewing direction, on which sharp lobes depend
NEARLY_WHITE = 0.9  # the albedo from which ``white_damping`` sets in


@dataclass(frozen=True)
class Estimator:
    """How the right-hand side is estimated."""

    samples: int  # M, per point
    buffers: int = 1  # independent estimates among which they are split
    attached: bool = True  # whether gradients flow through it
    depth: int = 1  # collisions in a medium before the cache is read
    batched: Evaluation = "batched"

    def fuses(self, width: int) -> bool:
        """Whether the network runs as one kernel, which cannot be differentiated."""
        return not self.attached and width <= WIDEST_FUSED


@dataclass
class RhsEstimate:
    """Right-hand sides of a batch, and the single samples that steer the guide and the walks."""

    buffers: list[Any]  # as ``Solution.rows``
    directions: mi.Vector3f
    densities: mi.Float  # with which they were drawn; zero off delta lobes
    contributions: mi.Float  # as far as the guide should follow them
    from_cache: mi.Float  # the light that each sample read from the cache
    dropped: mi.Float  # non-finite samples


def evaluate_lhs(solution: Solution, points: Points, batched: Evaluation = "batched") -> Any:
    """L_θ at ``points``, as ``Solution.rows``."""
    radiance = solution.rows(
        solution.radiance(points.query, points.active, batched).network, points.query
    )
    dr.eval(radiance)
    return radiance


def _one_collision_deeper(context: SceneContext, incident: Incident, samples: Samples) -> Incident:
    """Trace on from collisions, instead of reading the cache there.

    In a dense medium one collision moves light a tiny way, and a tiny error of the network at each
    would add up to a large one.
    """
    points = Points.found_by(context, incident, samples.key)
    points.active &= incident.query.in_medium
    rhs = points.scatter(context, samples)
    emission = incident.emission + incident.weight * rhs.value(mi.Spectrum(0)).total()
    weight = incident.weight * rhs.throughput()
    deeper = replace(rhs.incident, emission=emission, weight=weight, caustic=incident.caustic)
    return dr.select(points.active, deeper, incident)


def estimate_rhs(
    context: SceneContext,
    solution: Solution,
    points: Points,
    estimator: Estimator,
    guide: Guide | None = None,
    white_damping: mi.Float | float = 0.0,
) -> RhsEstimate:
    """Equation 4 of Cho and Cho (2024): the mean of M samples of ``RightHandSide``."""
    count, per_buffer = dr.width(points.si), estimator.samples // estimator.buffers
    lane = dr.arange(mi.UInt32, count * estimator.samples)

    # ------------------------------ Trace the samples -----------------------------
    with dr.suspend_grad():
        samples = Samples.grouped(points.seed, lane, per_buffer)
        rhs = sample_rhs(context, points.vertices(guide), lane // estimator.samples, samples)
        for level in range(1, estimator.depth):
            deeper = samples.fork(~level % 2**32)
            rhs.incident = _one_collision_deeper(context, rhs.incident, deeper)
        bounce, query = rhs.bounce, rhs.incident.query
        whiteness = dr.clip((query.albedo - NEARLY_WHITE) / (1 - NEARLY_WHITE), 0, 1)
        rhs.incident.weight *= 1 - white_damping * (whiteness & ~query.in_medium)

    # ------------------------- Read the cache at their ends ------------------------
    with dr.suspend_grad(when=not estimator.attached):
        how: Any = "shared" if estimator.fuses(solution.architecture.width) else estimator.batched
        cached = solution.radiance(query, rhs.incident.found(), how).total()

    # ----------------------- Drop samples that are not finite ----------------------
    finite = dr.all(dr.isfinite(rhs.value(dr.detach(cached)).total()))
    bounce.weight &= finite
    bounce.sharp_weight &= finite
    rhs.incident.weight &= finite
    value = rhs.value(cached)
    columns = [*(value.smooth & finite), *(value.sharp & finite), dr.select(finite, 1.0, 0.0)]
    to_guide = bounce.weight - SHARP_DISCOUNT * bounce.sharp_weight
    to_guide *= rhs.incident_radiance(cached)
    lights = (to_guide, rhs.throughput() * cached)
    steering = [
        dr.detach(grey(solution.channels.relative(x, bounce.ray.wavelengths))) & finite
        for x in lights
    ]
    densities = bounce.pdf & (~bounce.delta & dr.all(dr.isfinite(bounce.ray.d)))
    directions = bounce.ray.d & (densities > 0)
    dr.schedule(directions, densities, steering)

    # ----------------------------- Average each buffer -----------------------------
    sums, groups = row_sums(columns, per_buffer), count * estimator.buffers
    rows, dropped = [], mi.Float(0)
    for index in range(estimator.buffers):
        group = dr.arange(mi.UInt32, count) * estimator.buffers + index
        *light, kept = (take(sums, row * groups + group) for row in range(len(columns)))
        rows.append(
            solution.rows(Parts.of([each / dr.maximum(kept, 1) for each in light]), points.query)
        )
        dropped += per_buffer - kept
    return RhsEstimate(rows, directions, densities, steering[0], steering[1], dropped)


class RenderingEquation:
    """L = E + T L for one scene, with a neural network in the place of L.

    Radiance is in units of the scene's typical radiance, and has one column per point. For our
    network's ``weights``, its rows are the colour channels of the smooth part and then those of the
    sharp part. For a function of a ``mi.SurfaceInteraction3f``, it is a ``mi.Spectrum``.
    """

    DRJIT_STRUCT: ClassVar = {"_setup": Setup}

    def __init__(self, scene: mi.Scene, settings: Settings | None = None) -> None:
        self._setup = Setup.for_own_loop(scene, settings)

    @property
    def weights(self) -> Weights:
        """The untrained weights, for an optimiser of ``drjit.opt``."""
        return {key: mi.TensorXf(value) for key, value in self._setup.initial.weights.items()}

    def sample_points(self, count: int, seed: int | mi.UInt32) -> Points:
        """The next batch of surface points. Give each step another ``seed``."""
        setup, seed = self._setup, mi.UInt32(seed)
        dr.make_opaque(seed)
        with dr.suspend_grad():
            return setup.sampler.sample(setup.context, count, seed, self._depth)

    def lhs(self, network: Network, points: Points) -> Any:
        """The radiance that the network gives at ``points``."""
        if callable(network):
            channels, wavelengths = self._setup.initial.channels, points.query.wavelengths
            lit = channels.relative(channels.illuminant(wavelengths), wavelengths)
            return lit * call_field(network, points.si, points.active)
        return evaluate_lhs(self._setup.initial.with_weights(network), points)

    def rhs(self, network: Network, points: Points, samples: int = 8) -> Any:
        """The radiance that ``points`` scatter, of the lamps' light and the network's."""
        solution, estimator = self._solution(network), Estimator(samples, depth=self._depth)
        rows = estimate_rhs(self._setup.context_for(solution), solution, points, estimator).buffers[
            0
        ]
        return Parts.of(rows).total() if callable(network) else rows

    def cache(self, network: Network) -> RadianceCache:
        """A cache to render. Warns if it is clearly darker or brighter than the scene."""
        held = network if callable(network) else {k: dr.detach(v) for k, v in network.items()}
        return self._setup.finish_own_loop(self._solution(held))

    @property
    def _depth(self) -> int:
        return self._setup.reference.target_depth

    def _solution(self, network: Network) -> Solution:
        initial = self._setup.initial
        return initial.with_field(network) if callable(network) else initial.with_weights(network)
