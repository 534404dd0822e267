"""The rays from which training walks start."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import own_copy
from neural_radiosity.scenes.bounds import anchors
from neural_radiosity.transport.media import medium_around, medium_of, vacuum
from neural_radiosity.transport.samples import Samples

RAY_COUNT = 2**17
# Sensors are hints: most walks start outside their view, and all spread beyond it.
SHARES = {"view": 0.55, "around": 0.27, "emitters": 0.1, "shapes": 0.08}


@dataclass
class Rays:
    origin: mi.Point3f
    direction: mi.Vector3f
    medium: mi.MediumPtr


@dataclass
class Eye:
    """A point whose medium is known."""

    position: mi.Point3f
    medium: mi.MediumPtr

    @staticmethod
    def of(scene: mi.Scene, sensors: list[mi.Sensor]) -> Eye:
        """The first sensor, or else a point outside everything."""
        if sensors:
            ray, _ = sensors[0].sample_ray_differential(0.0, 0.5, *[mi.Point2f(0.5)] * 2)
            eye = Eye(ray.o, medium_of(sensors[0]))
        else:
            box = scene.bbox()
            eye = Eye(mi.Point3f(box.max + box.extents() + 1 if box.valid() else 1), vacuum())
        dr.make_opaque(eye)
        return eye


def _as_rows(ray: mi.Ray3f, count: int) -> np.ndarray:
    dr.eval(ray.o, ray.d)
    return np.hstack([np.broadcast_to(np.array(v).T, (count, 3)) for v in (ray.o, ray.d)])


def _samples(count: int, rng: np.random.Generator) -> Samples:
    seed = dr.opaque(mi.UInt32, int(rng.integers(2**32)))
    return Samples.grouped(seed, dr.arange(mi.UInt32, count))


def _directions(count: int, rng: np.random.Generator) -> np.ndarray:
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _from_sensors(sensors: list[mi.Sensor], count: int, rng: np.random.Generator) -> np.ndarray:
    # A light meter needs fewer points than a camera.
    sizes = np.array([np.prod(sensor.film().crop_size()) for sensor in sensors]) ** 0.25
    rows = []
    for sensor, each in zip(
        sensors, np.ceil(count * sizes / sizes.sum()).astype(int).tolist(), strict=True
    ):
        samples = _samples(each, rng)
        ray, _ = sensor.sample_ray_differential(0.0, 0.5, samples.square(0), samples.square(1))
        rows.append(_as_rows(ray, each))
    return np.vstack(rows)


def _from_emitters(scene: mi.Scene, count: int, rng: np.random.Generator, hazy: bool) -> np.ndarray:
    samples = _samples(count, rng)
    try:
        ray, _, emitter = scene.sample_emitter_ray(
            0.0, samples.line(0), samples.square(1), samples.square(2), True
        )
    except RuntimeError:  # some textures cannot emit rays; walks find their light all the same
        return np.zeros((0, 6))
    # Distant lights aim at the whole bounding sphere, which may be mostly empty ground.
    left_out = mi.has_flag(emitter.flags(), mi.EmitterFlags.Infinite)
    # In haze, points would crowd a spot's beam, and the cache would spread its light beyond it.
    left_out |= mi.has_flag(emitter.flags(), mi.EmitterFlags.DeltaPosition) & hazy
    dr.schedule(left_out)
    return _as_rows(ray, count)[~np.broadcast_to(np.array(left_out), count)]


def _towards_shapes(scene: mi.Scene, count: int, rng: np.random.Generator) -> np.ndarray:
    points, distances = anchors(scene, count, rng)
    directions = _directions(count, rng)
    return np.hstack([points - directions * (distances * rng.random(count))[:, None], directions])


def starting_rays(scene: mi.Scene, sensors: list[mi.Sensor], seed: int, hazy: bool) -> Rays:
    """A shuffled mix of rays: through and around the sensors, from emitters, and at shapes."""
    rng = np.random.default_rng(seed)
    count = {name: int(share * RAY_COUNT) for name, share in SHARES.items()}
    rows = [_towards_shapes(scene, count["shapes"] * (1 if sensors else 3), rng)]
    if scene.emitters():
        rows.append(_from_emitters(scene, count["emitters"], rng, hazy))
    if sensors:
        view = rng.permutation(_from_sensors(sensors, count["view"] + count["around"], rng))
        view[: count["around"], 3:] = _directions(count["around"], rng)
        rows.append(view)
    rays = np.vstack(rows).astype(np.float32)
    rays = rays[np.isfinite(rays).all(axis=1) & rays[:, 3:].any(axis=1)]
    columns = list(map(own_copy, np.resize(rng.permutation(rays), (RAY_COUNT, 6)).T))
    return Rays(mi.Point3f(columns[:3]), mi.Vector3f(columns[3:]), vacuum())


def immersed(scene: mi.Scene, rays: Rays, eye: Eye) -> Rays:
    """``rays``, each with the medium in which it starts."""
    medium = medium_around(scene, rays.origin, eye.position, eye.medium)
    dr.eval(medium)
    return Rays(rays.origin, rays.direction, medium)
