"""Draws each step's points from random walks that last from step to step: one ray per point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.train.settings import Settings
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import medium_towards
from neural_radiosity.transport.samples import Samples, mix
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.diffuse import diffuse_direction
from neural_radiosity.transport.walks.points import (
    Points,
    first_cached_vertex,
    shape_areas,
    uniform_points,
)
from neural_radiosity.transport.walks.starting_rays import RAY_COUNT, Rays

from .detail import favour_detail

RESTART_PROBABILITY = 0.5  # so half of the points are hits of starting rays
FOLLOW_PROBABILITY = 0.5  # that a walk takes a sample of ``follow_light``
JITTER = 0.004  # radians by which a starting ray turns at each use: about the gap between them
WALKERS_PER_SPARE = 4  # one more starting ray for this many, to replace those that hit nothing


@dataclass
class Walkers:
    rays: Rays
    alive: mi.Bool

    @staticmethod
    def unstarted(count: int) -> Walkers:
        rays = Rays(
            origin=dr.zeros(mi.Point3f, count),
            direction=dr.zeros(mi.Vector3f, count),
            medium=dr.zeros(mi.MediumPtr, count),
        )
        walkers = Walkers(rays, dr.zeros(mi.Bool, count))
        dr.make_opaque(walkers)
        return walkers


def _leaving(context: SceneContext, points: Points, direction: mi.Vector3f) -> Rays:
    ray = points.si.spawn_ray(direction)
    return Rays(ray.o, ray.d, medium_towards(context, points.si, direction, points.medium))


def _draw(weights: mi.Float, count: int, seed: mi.UInt32) -> tuple[mi.UInt32, mi.Float]:
    """One of each of ``count`` runs of ``weights``, by reservoir sampling, and each run's sum."""
    run = dr.arange(mi.UInt32, count)
    length = dr.width(weights) // count
    samples = Samples.grouped(seed, run)
    first = run * length
    total = mi.Float(0)
    chosen = first
    for offset in range(length):
        weight = dr.maximum(take(weights, first + offset), 0)
        total = total + weight
        chosen = dr.select(samples.shared(offset) * total < weight, first + offset, chosen)
    return chosen, total


class PointSampler:
    """Walks from ``starts``, or else points uniform by area, as the ``points`` setting says."""

    DRJIT_STRUCT: ClassVar = {"source": object, "walkers": Walkers}

    def __init__(self, context: SceneContext, settings: Settings, starts: Rays) -> None:
        self.settings = settings
        self.starts = starts
        self.walks = settings.points == "walks"
        self.source = starts if self.walks else shape_areas(context)
        self.walkers = Walkers.unstarted(2)

    def resize(self, count: int) -> None:
        """Have ``count`` walkers. Before a frozen call, this saves a second recording."""
        if dr.width(self.walkers) != count:
            self.walkers = Walkers.unstarted(count)

    def start_from(self, rays: Rays) -> None:
        if self.walks:
            dr.eval(rays)
            self.source = rays

    def aim(self, context: SceneContext, solution: Solution) -> None:
        """From now on, start more walks where the light of ``solution`` changes quickly."""
        if self.walks and self.settings.detail_share > 0:
            self.source = favour_detail(context, solution, self.starts, self.settings.detail_share)

    def sample(self, context: SceneContext, count: int, seed: mi.UInt32, depth: int) -> Points:
        """The next points. If targets are ``depth`` collisions deep, walks enter media as far."""
        if not self.walks:
            samples = Samples.grouped(mix(seed, 2), dr.arange(mi.UInt32, count))
            points = uniform_points(context, self.source, samples, seed)
        else:
            self.resize(count)
            points = self._next_hits(context, count, seed)
            self._scatter(context, points, depth)
        dr.eval(points, self.walkers)
        return points

    def _next_hits(self, context: SceneContext, count: int, seed: mi.UInt32) -> Points:
        spares = -(-count // WALKERS_PER_SPARE)
        lane = dr.arange(mi.UInt32, count + spares)
        samples = Samples.grouped(mix(seed, 4), lane)
        start = take(self.source, mix(samples.key, 0) % RAY_COUNT)
        jitter = JITTER * mi.warp.square_to_uniform_sphere(samples.square(1))
        start.direction = dr.normalize(start.direction + jitter)
        own = take(self.walkers, lane % count)
        rays = dr.select(own.alive & (lane < count), own.rays, start)
        incident = first_cached_vertex(context, rays, mix(seed, 2))
        first = dr.arange(mi.UInt32, count)
        chosen = dr.select(take(incident.found(), first), first, count + first % spares)
        return Points.found_by(context, take(incident, chosen), seed)

    def _scatter(self, context: SceneContext, points: Points, depth: int) -> None:
        """Walks go on as if surfaces were diffuse, which saves compiling every BSDF once more."""
        si = points.si
        inside = points.query.in_medium
        samples = Samples.grouped(mix(points.seed, 5), dr.arange(mi.UInt32, dr.width(si)))
        rays = _leaving(context, points, diffuse_direction(si, samples, inside))
        alive = points.active & (dr.max(points.query.albedo) > 0)
        # A random walk needs more than ``depth`` collisions to get that many free paths deep.
        restart = RESTART_PROBABILITY / dr.select(inside, float(depth) ** 1.5, 1.0)
        alive &= dr.all(dr.isfinite(rays.direction)) & (samples.shared(0) >= restart)
        self.walkers = Walkers(rays, alive)

    def follow_light(
        self, context: SceneContext, points: Points, directions: mi.Vector3f, light: mi.Float
    ) -> None:
        """Send some walkers along an incident sample of ``points``, drawn by its ``light``."""
        if not self.walks:
            return
        count = dr.width(self.walkers)
        seed = mix(points.seed, 3)
        chosen, total = _draw(light, count, seed)
        rays = _leaving(context, points, take(directions, chosen))
        sample = Samples.grouped(mix(seed, 0), dr.arange(mi.UInt32, count)).shared(0)
        follows = (total > 0) & (sample < FOLLOW_PROBABILITY)
        self.walkers = Walkers(dr.select(follows, rays, self.walkers.rays), self.walkers.alive)
        dr.schedule(self.walkers)
