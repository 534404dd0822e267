"""Residual probes: they measure where an edit has changed the light, and what is left to learn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import take
from neural_radiosity.nn.field import Query
from neural_radiosity.train.step import DARKNESS, level
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.rhs import RightHandSide
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution

from .points import Points, first_cached_vertex
from .starting_rays import Rays

SAMPLES_PER_PROBE = 4
CELLS_ACROSS = 32  # about half of them span the scene, and the others grow with the distance


def cells_of(solution: Solution, query: Query) -> np.ndarray:
    """The index of each point's cell in a coarse grid, by which residuals are pooled."""
    bounds = solution.bounds  # in NumPy, so that an edit compiles nothing
    offset = np.array(list(query.position)) - np.array(list(bounds.center))
    offset = np.nan_to_num(offset / bounds.radius[0])
    cell = np.clip((np.arcsinh(offset) + 2) / 4 * CELLS_ACROSS, 0, CELLS_ACROSS - 1).astype(int)
    return np.ravel_multi_index(tuple(cell), (CELLS_ACROSS,) * 3)


def pooled(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of ``values`` in each cell."""
    counts = np.bincount(cells, minlength=CELLS_ACROSS**3)
    return np.bincount(cells, values, len(counts)) / np.maximum(counts, 1)


@dataclass
class ResidualProbes:
    """Samples of the right-hand side at the hits of some rays, short of reading the cache.

    If the same rays are traced before and after an edit, their noise cancels in the difference.
    """

    query: Query
    active: mi.Bool
    rhs: RightHandSide

    @staticmethod
    def trace(context: SceneContext, rays: Rays, seed: int = 0) -> ResidualProbes:
        dr.make_opaque(rays)
        count = dr.width(rays)
        return context.frozen(_trace, count)(rays, count, dr.opaque(mi.UInt32, seed))

    def residual(self, context: SceneContext, solution: Solution) -> np.ndarray:
        """(RHS - LHS) / LHS, by channel and ray."""
        samples = np.array(context.frozen(_residual, dr.width(self.active))(self, solution))
        return samples.reshape(len(samples), -1, SAMPLES_PER_PROBE).mean(axis=-1)

    def cells(self, solution: Solution) -> np.ndarray:
        return cells_of(solution, self.query)[::SAMPLES_PER_PROBE]


def _trace(context: SceneContext, rays: Rays, count: int, seed: mi.UInt32) -> ResidualProbes:
    lane = dr.arange(mi.UInt32, count * SAMPLES_PER_PROBE)
    incident = take(first_cached_vertex(context, rays, seed), lane // SAMPLES_PER_PROBE)
    points = Points.found_by(context, incident, seed)
    rhs = points.scatter(context, Samples.grouped(seed, lane, SAMPLES_PER_PROBE))
    dr.make_opaque(probes := ResidualProbes(points.query, points.active, rhs))
    return probes


def _residual(context: SceneContext, probes: ResidualProbes, solution: Solution) -> Any:
    incident = probes.rhs.incident
    cached = solution.radiance(incident.query, incident.found(), "shared").total()
    lhs = solution.rows(
        solution.radiance(probes.query, probes.active, "shared").network, probes.query
    )
    samples = solution.rows(probes.rhs.value(cached), probes.query) - lhs
    channels = len(samples) // 2
    residual = (samples[:channels] + samples[channels:]) / (level(lhs) + DARKNESS)
    residual &= probes.active & dr.isfinite(residual)
    dr.eval(residual)
    return residual
