"""Path-traced validation: the scene's brightness before training, and a check after it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part, grey, own_copy, take
from neural_radiosity.transport.bounce import (
    MEDIUM_LIMIT,
    MOST_BOUNCES,
    SURFACE_LIMIT,
    survival_probability,
)
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import Incident
from neural_radiosity.transport.walks.points import Points, cast
from neural_radiosity.transport.walks.starting_rays import GROUP_SIZE, VIEW_GROUPS, Rays

# Together about the samples of one step, which leave 1% of noise in the mean.
POINTS = 1024
PATHS_PER_POINT = 32
ROULETTE_DEPTH = 3
TYPICAL_QUANTILE = 0.4  # of the lit points' radiance: a mean would follow the brightest few
# The typical radiance is at most this many times the mean of the darkest view. Training neglects
# light far below it, and a dark room's few lit points would not move the quantile.
ABOVE_DARKEST_VIEW = 4.0
# In a medium where paths collide n times, a training target is 1 + n / COLLISIONS_PER_LEVEL
# collisions deep, and at most DEEPEST_TARGET.
COLLISIONS_PER_LEVEL = 3.0
DEEPEST_TARGET = 6


@dataclass
class Paths:
    points: Points
    throughput: mi.Spectrum
    radiance: mi.Spectrum
    collisions: mi.Float  # in media, each weighted by the throughput


def _extend(context: SceneContext, solution: Solution, paths: Paths, roulette: mi.Bool) -> Paths:
    """``paths``, one bounce longer. Of the ``solution``, they read only the photon map."""
    points = paths.points
    inside = paths.points.query.in_medium
    samples = Samples.grouped(points.seed, dr.arange(mi.UInt32, dr.width(paths)), PATHS_PER_POINT)
    rhs = points.scatter(context, samples)
    caustic = mi.Spectrum(0)
    if solution.photon_map is not None:
        caustic = solution.evaluated(rhs.incident.query, rhs.incident.found()).caustic
    light = paths.throughput * rhs.value(caustic).total()
    light = context.channels.relative(light, points.query.wavelengths)
    radiance = paths.radiance + finite_part(light)
    collisions = paths.collisions + (grey(paths.throughput) & inside)

    throughput = paths.throughput * rhs.throughput()
    limit = dr.select(inside, MEDIUM_LIMIT, SURFACE_LIMIT)
    survival = survival_probability(throughput, mi.Float(1), roulette, limit)
    points = Points.found_by(context, rhs.incident, points.seed)
    points.active &= samples.line(Dimension.PATH_ROULETTE) < survival
    points.active &= dr.all(dr.isfinite(throughput))
    return Paths(points, (throughput / survival) & points.active, radiance, collisions)


def _trace(context: SceneContext, solution: Solution, points: Points) -> np.ndarray:
    """Rows of the radiance that ``points`` scatter, and a last one of their paths' collisions."""
    owner = np.repeat(np.arange(POINTS), PATHS_PER_POINT)
    paths = Paths(
        points=points,
        throughput=dr.ones(mi.Spectrum, len(owner)),
        radiance=dr.zeros(mi.Spectrum, len(owner)),
        collisions=dr.zeros(mi.Float, len(owner)),
    )
    total = np.zeros((len(paths.radiance) + 1, POINTS))
    depth = 0
    for narrower in (len(owner) // 16, 0):  # the few long paths move to narrower arrays
        extend = context.frozen(_extend, len(owner))
        while np.count_nonzero(paths.points.active) > narrower and depth < MOST_BOUNCES:
            depth += 1
            paths.points.seed = dr.opaque(mi.UInt32, depth)
            dr.make_opaque(paths)
            paths = extend(solution, paths, dr.opaque(mi.Bool, depth >= ROULETTE_DEPTH))
        total += [np.bincount(owner, row, POINTS) for row in (*paths.radiance, paths.collisions)]
        if narrower:
            kept = np.argsort(~np.array(paths.points.active), kind="stable")[:narrower]
            owner = owner[kept]
            paths = take(paths, own_copy(kept, mi.UInt32))
            paths.radiance = dr.zeros(mi.Spectrum, narrower)
            paths.collisions = dr.zeros(mi.Float, narrower)
    return total / PATHS_PER_POINT


@dataclass(frozen=True)
class Reference:
    """Path-traced radiance at the hits of some of the rays that start training walks."""

    hits: Incident
    radiance: np.ndarray  # by channel and point
    target_depth: int  # the collisions in a medium that a training target takes

    @staticmethod
    def trace(context: SceneContext, solution: Solution, starts: Rays) -> Reference:
        incident = cast(context, take(starts, dr.arange(mi.UInt32, POINTS)))
        owner = dr.arange(mi.UInt32, POINTS * PATHS_PER_POINT) // PATHS_PER_POINT
        points = Points.found_by(context, take(incident, owner), dr.opaque(mi.UInt32, 0))
        rows = _trace(context, solution, points)
        inside = np.array(incident.found() & incident.query.in_medium)
        collisions = rows[-1][inside].sum() / max(1, inside.sum())
        # The network holds light that depends on the direction less well.
        collisions *= 2 if context.features.anisotropic_media else 1
        depth = min(1 + int(collisions / COLLISIONS_PER_LEVEL), DEEPEST_TARGET)
        return Reference(incident, rows[:-1], depth)

    def _lit(self) -> np.ndarray:
        levels = self.radiance.mean(axis=0)
        return levels[levels > 0]

    @cached_property
    def typical_radiance(self) -> float:
        """Zero if nothing that the cache serves is lit, so that there is nothing to learn."""
        if not len(self._lit()):
            return 0.0
        quantile = np.quantile(self._lit(), TYPICAL_QUANTILE)
        return float(min(quantile, ABOVE_DARKEST_VIEW * self._darkest_view()))

    def _darkest_view(self) -> float:
        """The least mean radiance among the views that show any light."""
        in_views = np.s_[: VIEW_GROUPS * GROUP_SIZE]
        levels = self.radiance.mean(axis=0)[in_views].reshape(VIEW_GROUPS, -1).sum(axis=1)
        found = np.broadcast_to(np.array(self.hits.found()), POINTS)
        counts = found[in_views].reshape(VIEW_GROUPS, -1).sum(axis=1)
        is_lit = levels > 0
        return np.min(levels[is_lit] / counts[is_lit], initial=np.inf)

    def unit(self) -> mi.Float:
        return dr.opaque(mi.Float, self.typical_radiance)

    @cached_property
    def relative_mean(self) -> float:
        """The mean radiance over the typical one, or 1 if that is more."""
        return max(1, self._lit().mean() / self.typical_radiance) if len(self._lit()) else 1

    def _compared(self, context: SceneContext, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Cached and traced radiance, by channel and point, relative to the cached."""
        query = self.hits.query
        if context.representation.user_defined:
            arrival = self.hits.arrival
            query = replace(query, record=interaction(context, arrival.ray, arrival.hit))
        radiance = solution.evaluated(query, self.hits.found()).network.total()
        radiance = solution.channels.relative(radiance, query.wavelengths)
        cached = np.maximum(np.array(radiance, np.float64), 0)
        # Weights that do not depend on the paths' noise keep their ratio unbiased.
        weight = 1 / (cached.mean(axis=0) + self.typical_radiance + 1e-30)
        return weight * cached, weight * self.radiance

    def ratios(self, context: SceneContext, solution: Solution) -> np.ndarray:
        """The cache's radiance over the traced one, for each entry of the gain."""
        cached, traced = (
            solution.channels.pooled(side, self.hits.query.wavelengths) + 1e-12
            for side in self._compared(context, solution)
        )
        return cached / traced

    def brightness(self, context: SceneContext, solution: Solution) -> tuple[float, float]:
        """The same for all channels together, and its standard error."""
        cached, traced = (side.mean(axis=0) for side in self._compared(context, solution))
        ratio = cached.sum() / traced.sum()
        error = np.sqrt(np.square(cached - ratio * traced).sum()) / traced.sum()
        return float(ratio), float(error)
