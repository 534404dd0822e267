"""A few traced paths: the scene's size and brightness before training, and a check after it."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.model import Model
from neural_radiosity.transport.paths import Plan, Strategy, Vertex, trace
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.strategies import read_cache

from .lanes import take
from .origins import Rays

SURVEY_RAYS = 1024
PATHS_PER_RAY = 64


def _radiance(
    scene: mi.Scene, model: Model, starts: Rays, cached: float, traced: float
) -> np.ndarray:
    """Mean radiance along each survey ray. One kernel serves every mix of cache and tracing."""
    cache_weight, trace_weight = dr.opaque(mi.Float, cached), dr.opaque(mi.Float, traced)

    def plan(model: Model, vertex: Vertex) -> Plan:
        value = read_cache(model, vertex, cache_weight > 0).total()
        return Plan(value, trace_weight, trace_weight)

    lane = dr.arange(mi.UInt32, SURVEY_RAYS * PATHS_PER_RAY)
    rays = take(starts, lane // PATHS_PER_RAY)
    ray = mi.Ray3f(rays.origin, rays.direction)
    samples = Samples.grouped(mi.UInt32(0), lane, PATHS_PER_RAY)
    radiance = trace(scene, model, Strategy(plan), ray, samples, mi.Bool(True)).total()
    values = np.broadcast_to(np.array(dr.mean(radiance), np.float64), dr.width(lane))
    return values.reshape(SURVEY_RAYS, PATHS_PER_RAY).mean(axis=1)


@dataclass
class Survey:
    """Path-traced radiance along some of the rays that start training walks."""

    emission: np.ndarray  # seen directly or in mirrors, and so not the cache's to hold
    scattered: np.ndarray

    @staticmethod
    def take(scene: mi.Scene, model: Model, starts: Rays) -> Survey:
        emission = _radiance(scene, model, starts, cached=0, traced=0)
        scattered = _radiance(scene, model, starts, cached=0, traced=1) - emission
        return Survey(emission, np.where(scattered > 1e-6 * emission, scattered, 0))

    def typical_radiance(self) -> float:
        """Zero if no smooth surface is lit, so that there is nothing to learn."""
        lit = self.scattered[self.scattered > 0]
        return float(np.quantile(lit, 0.4)) if len(lit) else 0.0

    def brightness(self, scene: mi.Scene, model: Model, starts: Rays) -> tuple[float, float]:
        """The cache's radiance over the traced one, and the standard error of that ratio."""
        cached = _radiance(scene, model, starts, cached=1, traced=0) - self.emission
        # Weights that do not depend on the paths' noise keep the ratio unbiased.
        weight = 1 / (np.abs(cached) + self.typical_radiance())
        cached, traced = weight * cached, weight * self.scattered
        ratio = cached.sum() / traced.sum()
        error = np.sqrt(np.square(cached - ratio * traced).sum()) / traced.sum()
        return float(ratio), float(error)
