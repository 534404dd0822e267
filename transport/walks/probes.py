"""Residual probes: they measure how far a solution is from solving its scene, and where."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import grey, lanes, own_copy, take
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import Parts
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.rhs import RightHandSide
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution

from .points import Points, first_cached_vertex
from .starting_rays import Rays

PROBE_COUNT = 2**13
SAMPLES_PER_PROBE = 4
REPEATS = 16  # probes at the same point, where the residual must be told from its noise
MEASURED_POINTS = PROBE_COUNT // REPEATS
# In units of the scene's typical radiance. It is added to the cached radiance wherever something
# is taken relative to that, so that nearly black places do not dominate.
DARKNESS = 0.1


def brightness(rows: Any) -> mi.Float:
    """The mean over the colour channels of ``Solution.rows``, both parts together."""
    return dr.maximum(grey(Parts.of(dr.detach(rows)).total()), 0)


@dataclass
class ResidualProbes:
    """Samples of the right-hand side at the hits of some rays, short of reading the cache.

    If the same rays are traced before and after an edit, their noise cancels in the difference.
    """

    query: Query
    active: mi.Bool
    rhs: RightHandSide

    @staticmethod
    def trace(context: SceneContext, starts: Rays, chosen: np.ndarray, seed: int) -> ResidualProbes:
        """Probes along the ``PROBE_COUNT`` rays of ``starts`` that are ``chosen`` by index."""
        rays = take(starts, own_copy(chosen, mi.UInt32))
        dr.make_opaque(rays)
        return context.frozen(_trace)(rays, dr.opaque(mi.UInt32, seed))

    def residual(self, context: SceneContext, solution: Solution) -> np.ndarray:
        """(RHS - LHS) / LHS, by channel and probe."""
        samples = np.array(context.frozen(_residual)(self, solution))
        return samples.reshape(len(samples), -1, SAMPLES_PER_PROBE).mean(axis=-1)


def _trace(context: SceneContext, rays: Rays, seed: mi.UInt32) -> ResidualProbes:
    lane = lanes(PROBE_COUNT * SAMPLES_PER_PROBE)
    incident = take(first_cached_vertex(context, rays, seed), lane // SAMPLES_PER_PROBE)
    points = Points.found_by(context, incident, seed)
    rhs = points.scatter(context, Samples.grouped(seed, lane, SAMPLES_PER_PROBE))
    probes = ResidualProbes(points.query, points.active, rhs)
    dr.make_opaque(probes)
    return probes


def _residual(context: SceneContext, probes: ResidualProbes, solution: Solution) -> Any:
    incident = probes.rhs.incident
    cached = solution.evaluated(incident.query, incident.found()).total()
    lhs = solution.rows(solution.evaluated(probes.query, probes.active).network, probes.query)
    rhs = solution.rows(probes.rhs.value(cached), probes.query)
    residual = Parts.of(rhs - lhs).total() / (brightness(lhs) + DARKNESS)
    residual = residual & (probes.active & dr.all(dr.isfinite(residual)))
    dr.eval(residual)
    return residual


def squared_residuals(
    context: SceneContext, solution: Solution, starts: Rays, chosen: np.ndarray, seed: int
) -> np.ndarray:
    """The squared relative residual, up to 1, at the hits of ``MEASURED_POINTS`` starting rays.

    Each is the product of two independent estimates, so that their noise adds nothing to its mean.
    """
    probes = ResidualProbes.trace(context, starts, np.repeat(chosen, REPEATS), seed)
    residual = probes.residual(context, solution)
    halves = residual.reshape(-1, MEASURED_POINTS, 2, REPEATS // 2).mean(axis=-1)
    return np.minimum(halves.prod(axis=-1), 1).mean(axis=0)


def certain_rms(squares: np.ndarray) -> float:
    """The root of the mean of ``squares`` less two standard errors, so that noise gives 0."""
    standard_error = squares.std() / len(squares) ** 0.5
    return float(np.sqrt(max(0.0, squares.mean() - 2 * standard_error)))
