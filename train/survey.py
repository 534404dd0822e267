"""A few traced paths: the scene's size and brightness before training, and a check after it."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import grey
from neural_radiosity.base.replay import Replayed, as_recorded, own_copy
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
    radiance: mi.Spectrum
    collisions: mi.Float  # in media, each weighted by the throughput


def idle_guide(model: Model) -> Guide | None:
    """A guide that nothing follows makes a bounce the very kernel that training needs."""
    return Guide(Mixture.even(), mi.Float(0)) if model.architecture.guiding else None


def _extend(scene: mi.Scene, model: Model, paths: Paths, roulette: mi.Bool) -> Paths:
    """``paths``, one bounce longer."""
    points, lane = paths.points, dr.arange(mi.UInt32, dr.width(paths))
    split, inside = Split.of(model), Split.of(model).in_medium(points.si)
    samples = Samples.grouped(points.seed, lane, PATHS_PER_RAY)
    rhs = sample_rhs(scene, split, points.sites(idle_guide(model)), lane, samples)
    caustics = model.bounced_caustics(rhs.incidence.query, rhs.incidence.found())
    lamps = paths.throughput * rhs.value(caustics).total()
    collisions = paths.collisions + (grey(paths.throughput) & inside)
    throughput = paths.throughput * rhs.bounce.weight * rhs.incidence.weight
    most = dr.select(inside, 0.995, 0.95)
    survival = dr.select(roulette, survival_probability(throughput, mi.Float(1), most), 1)
    points = Points.found_by(model, rhs.incidence, points.seed)
    points.active &= (samples.line(ROULETTE) < survival) & dr.all(dr.isfinite(throughput))
    radiance = paths.radiance + (lamps & dr.isfinite(lamps))
    return Paths(points, (throughput / survival) & points.active, radiance, collisions)


def _nothing(count: int) -> tuple[mi.Spectrum, mi.Float]:
    return dr.zeros(mi.Spectrum, count), dr.zeros(mi.Float, count)


def _traced(scene: mi.Scene, model: Model, points: Points) -> np.ndarray:
    """Rows of the radiance that ``points`` scatter, and a last one of their paths' collisions."""
    owner = np.repeat(np.arange(SURVEY_RAYS), PATHS_PER_RAY)
    paths = Paths(points, dr.ones(mi.Spectrum, len(owner)), *_nothing(len(owner)))
    total, depth = np.zeros((len(paths.radiance) + 1, SURVEY_RAYS)), 0
    # The few long paths move to narrower arrays. A recording serves one width only.
    for narrower in (len(owner) // 16, 0):
        extend = Replayed(_extend)
        while np.count_nonzero(paths.points.active) > narrower:
            paths.points.seed, depth = dr.opaque(mi.UInt32, depth + 1), depth + 1
            dr.make_opaque(paths)
            paths = extend(scene, model, paths, dr.opaque(mi.Bool, depth >= ROULETTE_DEPTH))
        total += [
            np.bincount(owner, row, SURVEY_RAYS) for row in (*paths.radiance, paths.collisions)
        ]
        if narrower:
            kept = np.argsort(~np.array(paths.points.active), kind="stable")[:narrower]
            owner, paths = owner[kept], take(paths, own_copy(kept, mi.UInt32))
            paths.radiance, paths.collisions = _nothing(narrower)
    return total / PATHS_PER_RAY


@dataclass
class Survey:
    """Path-traced radiance where some of the rays that start training walks meet a surface."""

    query: Query
    active: mi.Bool
    channels: np.ndarray
    collisions: float  # that follow a point in a medium, on average

    @property
    def scattered(self) -> np.ndarray:
        return self.channels.mean(axis=0)

    @staticmethod
    def take(scene: mi.Scene, model: Model, starts: Rays) -> Survey:
        rays = take(starts, dr.arange(mi.UInt32, SURVEY_RAYS))
        seed = dr.opaque(mi.UInt32, 0)
        seen = as_recorded(look_along)(scene, model, rays, seed)
        owner = dr.arange(mi.UInt32, SURVEY_RAYS * PATHS_PER_RAY) // PATHS_PER_RAY
        points = Points.found_by(model, take(seen, owner), seed)
        rows = _traced(scene, model, points)
        inside = np.array(seen.found() & dr.all(seen.query.facing == 0))
        collisions = rows[-1][inside].sum() / max(1, inside.sum())
        return Survey(seen.query, seen.found(), rows[:-1], float(collisions))

    def typical_radiance(self) -> float:
        """Zero if no smooth surface is lit, so that there is nothing to learn."""
        lit = self.scattered[self.scattered > 0]
        return float(np.quantile(lit, 0.4)) if len(lit) else 0.0

    def _compared(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Cached and traced radiance, by channel and point."""
        radiance = model.lookup(self.query, self.active).total()
        cached = np.maximum(np.array(radiance, np.float64), 0)
        # Weights that do not depend on the paths' noise keep their ratio unbiased.
        weight = 1 / (cached.mean(axis=0) + self.typical_radiance() + 1e-30)
        return weight * cached, weight * self.channels

    def ratios(self, model: Model) -> np.ndarray:
        """The cache's radiance over the traced one, in each channel."""
        cached, traced = (side.sum(axis=1) + 1e-12 for side in self._compared(model))
        return cached / traced

    def brightness(self, model: Model) -> tuple[float, float]:
        """The same for all channels together, and its standard error."""
        cached, traced = (side.mean(axis=0) for side in self._compared(model))
        ratio = cached.sum() / traced.sum()
        error = np.sqrt(np.square(cached - ratio * traced).sum()) / traced.sum()
        return float(ratio), float(error)
