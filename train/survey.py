"""A few traced paths: the scene's size and brightness before training, and a check after it."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.architecture import NEVER
from neural_radiosity.nn.cache import RadianceCache
from neural_radiosity.nn.model import Model
from neural_radiosity.scenes.bounds import robust_bounds, wall_axes
from neural_radiosity.scenes.errors import warn
from neural_radiosity.scenes.files import PathLike
from neural_radiosity.transport.paths import Plan, Strategy, Vertex, trace
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.strategies import read_cache

from .lanes import take
from .origins import Rays

SURVEY_RAYS = 1024
PATHS_PER_RAY = 64
BOUNDS_RAYS = 2**13
SUN_PDF = 200.0
MOST_TRACED_LIGHTS = 16


def inhabited_bounds(
    scene: mi.Scene, starts: Rays, aligned: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """A cube around the places where surfaces see each other, which is where light has detail.

    Returns its centre, axes and half side. If ``aligned``, the axes follow the scene's walls.
    """
    lane = dr.arange(mi.UInt32, BOUNDS_RAYS)
    rays, samples = take(starts, lane), Samples.grouped(mi.UInt32(0), lane)
    ray, hits = mi.Ray3f(rays.origin, rays.direction), []
    for depth in range(2):
        dr.make_opaque(ray, direction_sample := samples.square(depth))
        si = scene.ray_intersect(ray)
        outward = mi.warp.square_to_cosine_hemisphere(direction_sample)
        ray = si.spawn_ray(si.to_world(dr.mulsign(outward, si.wi.z)))
        position = dr.select(si.is_valid(), si.p, dr.nan)
        ray.o = dr.select(si.is_valid(), ray.o, 0)
        dr.eval(ray, position, si.n)
        vectors = (np.array(vector, np.float64).T for vector in (position, si.n))
        hits.append(np.hstack([np.broadcast_to(rows, (BOUNDS_RAYS, 3)) for rows in vectors]))
    first, second = (np.isfinite(rows).all(axis=1) for rows in hits)
    if (mutual := first & second).sum() < BOUNDS_RAYS // 100:
        points, normals = np.hsplit(hits[0][first], 2)
    else:
        points, normals = np.hsplit(np.vstack([rows[mutual] for rows in hits]), 2)
    axes = wall_axes(normals) if aligned else np.eye(3)
    center, radius = robust_bounds(points @ axes.T)
    return center @ axes, axes, radius


def sharp_light_pdf(scene: mi.Scene) -> float:
    """Where a few lights cast hard shadows, those are worth a shadow ray at render time."""
    emitters, sky = scene.emitters(), scene.environment()
    if len(emitters) > MOST_TRACED_LIGHTS:
        return NEVER
    if any(emitter.flags() & mi.EmitterFlags.Delta for emitter in emitters):
        return SUN_PDF
    if sky is None:
        return NEVER
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, 256), 256)
    sample, _ = sky.sample_direction(dr.zeros(mi.Interaction3f), samples.square(0))
    return SUN_PDF if np.mean(np.array(sample.pdf) > 2 * SUN_PDF * len(emitters)) > 0.05 else NEVER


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


def load_and_vet(path: PathLike) -> RadianceCache:
    """Load a cache in order to render it."""
    cache = RadianceCache.load(path)
    warn_if_untrustworthy(cache)
    return cache


def warn_if_untrustworthy(cache: RadianceCache) -> None:
    """Repeat what is known against a cache from its training."""
    record = cache.training
    ratio, error = record.get("brightness") or (1, 0)
    if not abs(ratio - 1) < 0.05 + 3 * error:
        warn(
            f"The cache {cache._name} is too {'dark' if ratio < 1 else 'bright'}: it holds "
            f"{ratio:.0%} of the light that traced paths find. Train it for longer."
        )
    if record.get("interrupted"):
        warn(
            f"The training of the cache {cache._name} stopped before its end. "
            "Finish it with 'neural-radiosity train SCENE -o CACHE --resume'."
        )
