"""The two sides of the rendering equation L = E + T L, at a batch of points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import lanes, row_sums, take
from neural_radiosity.nn.field import Evaluation, Query
from neural_radiosity.nn.networks import Parts
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.rhs import RightHandSide, sample_rhs
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.scatter import Guide
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import Incident
from neural_radiosity.transport.walks.points import Points

# L on the right-hand side, at some points and in some lanes.
Radiance = Callable[[Query, "mi.Bool"], "mi.Spectrum"]

WIDEST_FUSED = 64  # beyond this width, matrix products beat a network fused into one kernel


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
    """Right-hand sides of a batch, and the single samples that they are the means of."""

    buffers: list[Any]  # as ``Solution.rows``
    samples: RightHandSide  # those that are not finite have no weight
    cached: mi.Spectrum  # what each sample read from the cache
    dropped: mi.Float  # the number of each point's samples that were not finite


def evaluate_lhs(solution: Solution, points: Points, batched: Evaluation = "batched") -> Any:
    """L_θ at ``points``, as ``Solution.rows``."""
    parts = solution.signed_radiance(points.query, points.active, batched).network
    rows = solution.rows(parts, points.query)
    dr.eval(rows)
    return rows


def radiance_reader(solution: Solution, estimator: Estimator) -> Radiance:
    """The solution's radiance, evaluated in the fastest way that ``estimator`` allows."""

    def read(query: Query, active: mi.Bool) -> mi.Spectrum:
        with dr.suspend_grad(when=not estimator.attached):
            if estimator.fuses(solution.architecture.width):
                return solution.evaluated(query, active).total()
            return solution.signed_radiance(query, active, estimator.batched).total()

    return read


def _one_collision_deeper(
    context: SceneContext, solution: Solution, incident: Incident, samples: Samples
) -> Incident:
    """Trace on from collisions, instead of reading the cache there.

    In a dense medium one collision moves light a tiny way, and a tiny error of the network at each
    would add up to a large one.
    """
    points = Points.found_by(context, incident, samples.key)
    points.active &= incident.query.in_medium
    rhs = points.scatter(context, samples)
    scattered = rhs.value(mi.Spectrum(0)).total()
    if solution.photon_map is not None and context.features.photons_in_media:
        scattered += solution.photon_map.radiance(solution.channels, incident.query, points.active)
    emission = incident.emission + incident.weight * scattered
    weight = incident.weight * rhs.throughput()
    deeper = replace(rhs.incident, emission=emission, weight=weight, caustic=incident.caustic)
    return dr.select(points.active, deeper, incident)


def _buffer_means(
    values: Parts, finite: mi.Bool, count: int, estimator: Estimator
) -> tuple[list[Parts], mi.Float]:
    """For each buffer, the mean of each point's ``finite`` values; and the number of the others."""
    per_buffer = estimator.samples // estimator.buffers
    columns = [*(values.smooth & finite), *(values.sharp & finite), dr.select(finite, 1.0, 0.0)]
    sums = row_sums(columns, per_buffer)
    groups = count * estimator.buffers
    means = []
    dropped = mi.Float(0)
    for buffer in range(estimator.buffers):
        group = lanes(count) * estimator.buffers + buffer
        *light, kept = (take(sums, row * groups + group) for row in range(len(columns)))
        means.append(Parts.of([each / dr.maximum(kept, 1) for each in light]))
        dropped += per_buffer - kept
    return means, dropped


def estimate_rhs(
    context: SceneContext,
    solution: Solution,
    radiance: Radiance,
    points: Points,
    estimator: Estimator,
    guide: Guide | None = None,
) -> RhsEstimate:
    """Equation 4 of Cho and Cho (2024), with next-event estimation:

        R(x) = 1/M Σ [direct light + (f cos / q) (E(x') + L(x'))].

    Args:
        context: The scene.
        solution: Gives the result its unit.
        radiance: L.
        points: The points x.
        estimator: M, above all.
        guide: Makes the density q a mixture of its own and the BSDF's.
    """
    count = dr.width(points.si)
    lane = lanes(count * estimator.samples)
    with dr.suspend_grad():
        samples = Samples.grouped(points.seed, lane, estimator.samples // estimator.buffers)
        rhs = sample_rhs(context, points.vertices(guide), lane // estimator.samples, samples)
        for level in range(1, estimator.depth):
            deeper = samples.fork(~level % 2**32)
            rhs.incident = _one_collision_deeper(context, solution, rhs.incident, deeper)
    cached = radiance(rhs.incident.query, rhs.incident.found())

    # A weight that is not finite would reach the gradient, even where its value is masked.
    finite = dr.all(dr.isfinite(rhs.value(dr.detach(cached)).total()))
    rhs.bounce.weight &= finite
    rhs.bounce.sharp_weight &= finite
    rhs.incident.weight &= finite

    means, dropped = _buffer_means(rhs.value(cached), finite, count, estimator)
    buffers = [solution.rows(mean, points.query) for mean in means]
    return RhsEstimate(buffers, rhs, dr.detach(cached), dropped)
