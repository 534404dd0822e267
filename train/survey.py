"""A few traced paths: the scene's size and brightness before training, and a check after it."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import Replayed
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.nn.model import Model
from neural_radiosity.transport.guiding import Guide
from neural_radiosity.transport.lanes import take
from neural_radiosity.transport.rhs import sample_rhs
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.scatter import survival_probability
from neural_radiosity.transport.split import Split

from .origins import Rays
from .points import Points, look_along

SURVEY_RAYS = 1024
PATHS_PER_RAY = 32
ROULETTE_DEPTH = 3
ROULETTE = 7  # a dimension that the right-hand side leaves free


@dataclass
class Paths:
    points: Points
    throughput: mi.Spectrum
    radiance: mi.Float


def _extend(scene: mi.Scene, model: Model, paths: Paths, roulette: mi.Bool) -> Paths:
    """``paths``, one bounce longer."""
    points, lane = paths.points, dr.arange(mi.UInt32, dr.width(paths))
    # A guide that nothing follows makes these the very kernels that training needs.
    guide = Guide(Mixture.even(), mi.Float(0)) if model.architecture.guiding else None
    samples = Samples.grouped(points.seed, lane, PATHS_PER_RAY)
    rhs = sample_rhs(scene, Split.of(model), (points.si, points.active, guide), lane, samples)
    lamps = dr.mean(paths.throughput * rhs.value(mi.Spectrum(0)).total())
    throughput = paths.throughput * rhs.bounce.weight * rhs.incidence.weight
    survival = dr.select(roulette, survival_probability(throughput, mi.Float(1)), 1)
    points = Points.found_by(rhs.incidence, points.seed)
    points.active &= (samples.line(ROULETTE) < survival) & dr.all(dr.isfinite(throughput))
    radiance = paths.radiance + (lamps & dr.isfinite(lamps))
    return Paths(points, (throughput / survival) & points.active, radiance)


def _traced(scene: mi.Scene, model: Model, points: Points) -> np.ndarray:
    """The radiance that ``points`` scatter, by paths that take one bounce at a time."""
    owner = np.repeat(np.arange(SURVEY_RAYS), PATHS_PER_RAY)
    paths = Paths(points, dr.ones(mi.Spectrum, len(owner)), dr.zeros(mi.Float, len(owner)))
    total, depth = np.zeros(SURVEY_RAYS), 0
    # The few long paths move to narrower arrays. A recording serves one width only.
    for narrower in (len(owner) // 16, 0):
        extend = Replayed(_extend)
        while np.count_nonzero(paths.points.active) > narrower:
            paths.points.seed, depth = dr.opaque(mi.UInt32, depth + 1), depth + 1
            dr.make_opaque(paths)
            paths = extend(scene, model, paths, dr.opaque(mi.Bool, depth >= ROULETTE_DEPTH))
        total += np.bincount(owner, np.array(paths.radiance), SURVEY_RAYS)
        if narrower:
            kept = np.argsort(~np.array(paths.points.active), kind="stable")[:narrower]
            owner, paths = owner[kept], take(paths, mi.UInt32(kept.astype(np.uint32)))
            paths.radiance = dr.zeros(mi.Float, narrower)
    return total / PATHS_PER_RAY


@dataclass
class Survey:
    """Path-traced radiance where some of the rays that start training walks meet a surface."""

    query: Query
    active: mi.Bool
    scattered: np.ndarray

    @staticmethod
    def take(scene: mi.Scene, model: Model, starts: Rays) -> Survey:
        rays = take(starts, dr.arange(mi.UInt32, SURVEY_RAYS))
        seed = dr.opaque(mi.UInt32, 0)
        seen = look_along(scene, model, rays, seed)
        owner = dr.arange(mi.UInt32, SURVEY_RAYS * PATHS_PER_RAY) // PATHS_PER_RAY
        points = Points.found_by(take(seen, owner), seed)
        return Survey(seen.query, seen.found(), _traced(scene, model, points))

    def typical_radiance(self) -> float:
        """Zero if no smooth surface is lit, so that there is nothing to learn."""
        lit = self.scattered[self.scattered > 0]
        return float(np.quantile(lit, 0.4)) if len(lit) else 0.0

    def brightness(self, model: Model) -> tuple[float, float]:
        """The cache's radiance over the traced one, and the standard error of that ratio."""
        radiance = model.lookup(self.query, self.active).total()
        cached = np.maximum(np.array(dr.mean(radiance), np.float64), 0)
        # Weights that do not depend on the paths' noise keep the ratio unbiased.
        weight = 1 / (cached + self.typical_radiance())
        cached, traced = weight * cached, weight * self.scattered
        ratio = cached.sum() / traced.sum()
        error = np.sqrt(np.square(cached - ratio * traced).sum()) / traced.sum()
        return float(ratio), float(error)
