"""The rays from which training walks start."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns
from neural_radiosity.base.internals import mesh_arrays
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import Viewpoint, medium_around, vacuum
from neural_radiosity.transport.samples import Samples

RAY_COUNT = 2**17  # drawn once; walks pick among them, and jitter them
# Sensors are only hints: many walks start outside their view, and all spread beyond it.
SHARES = {"view": 0.55, "around": 0.27, "emitters": 0.1, "shapes": 0.08}
# The first rays are not shuffled. They lie in groups, each from the view of one sensor.
VIEW_GROUPS = 8
GROUP_SIZE = 64


@dataclass
class Rays:
    origin: mi.Point3f
    direction: mi.Vector3f
    medium: mi.MediumPtr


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
    counts = np.ceil(count * sizes / sizes.sum()).astype(int).tolist()
    rows = []
    for sensor, each in zip(sensors, counts, strict=True):
        samples = _samples(each, rng)
        ray, _ = sensor.sample_ray_differential(0.0, 0.5, samples.square(0), samples.square(1))
        rows.append(_as_rows(ray, each))
    return np.vstack(rows)


def _from_emitters(
    scene: mi.Scene, count: int, rng: np.random.Generator, scattering: bool
) -> np.ndarray:
    samples = _samples(count, rng)
    try:
        ray, _, emitter = scene.sample_emitter_ray(
            0.0, samples.line(0), samples.square(1), samples.square(2), True
        )
    except RuntimeError:  # some textures cannot emit rays; walks find their light all the same
        return np.zeros((0, 6))
    # Distant lights aim at the whole bounding sphere, which may be mostly empty ground.
    left_out = mi.has_flag(emitter.flags(), mi.EmitterFlags.Infinite)
    # In fog, points would crowd a spot's beam, and the cache would spread its light beyond it.
    left_out |= mi.has_flag(emitter.flags(), mi.EmitterFlags.DeltaPosition) & scattering
    dr.schedule(left_out)
    return _as_rows(ray, count)[~np.broadcast_to(np.array(left_out), count)]


def _sort_key(shape: mi.Shape) -> tuple[float, ...]:
    if shape.is_mesh():
        return (shape.face_count(), *mesh_arrays(shape).positions[:3].ravel())
    return (0, *shape.bbox().min, *shape.bbox().max)


def _anchors(
    scene: mi.Scene, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points on or near the shapes, and a distance from which each can be seen.

    Shapes get points by their complexity, not their area, so a vast plane gets few.
    """
    # The order of merged meshes changes from load to load.
    shapes = sorted(scene.shapes(), key=_sort_key)
    if not shapes:
        return np.zeros((count, 3)), np.ones(count)
    # A shape that is no mesh counts as one of 254 faces.
    odds = np.array([np.log2(2 + s.face_count()) if s.is_mesh() else 8.0 for s in shapes])
    points = []
    distances = []
    for shape, share in zip(shapes, rng.multinomial(count, odds / odds.sum()), strict=True):
        if shape.is_mesh() and shape.face_count():
            mesh = mesh_arrays(shape)
            faces = mesh.faces[rng.integers(len(mesh.faces), size=share)]
            corners = mesh.positions[faces].astype(np.float64)
            points.append(np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(3), share), corners))
            distances.append(np.linalg.norm(np.ptp(corners, axis=1), axis=1))
        else:
            box = shape.bbox()
            low, high = (np.array(box.min), np.array(box.max)) if box.valid() else np.zeros((2, 3))
            points.append(low + (high - low) * rng.random((share, 3)))
            distances.append(np.full(share, np.linalg.norm(high - low)))
    return np.concatenate(points), np.concatenate(distances)


def _towards_shapes(scene: mi.Scene, count: int, rng: np.random.Generator) -> np.ndarray:
    points, distances = _anchors(scene, count, rng)
    directions = _directions(count, rng)
    return np.hstack([points - directions * (distances * rng.random(count))[:, None], directions])


def _is_ray(rows: np.ndarray) -> np.ndarray:
    return np.isfinite(rows).all(axis=1) & rows[:, 3:].any(axis=1)


def starting_rays(scene: mi.Scene, sensors: list[mi.Sensor], seed: int, scattering: bool) -> Rays:
    """A shuffled mix of rays: through and around the sensors, from emitters, and at shapes."""
    rng = np.random.default_rng(seed)
    count = {name: int(share * RAY_COUNT) for name, share in SHARES.items()}
    rows = [_towards_shapes(scene, count["shapes"] * (1 if sensors else 3), rng)]
    if scene.emitters():
        rows.append(_from_emitters(scene, count["emitters"], rng, scattering))
    if sensors:
        view = rng.permutation(_from_sensors(sensors, count["view"] + count["around"], rng))
        view[: count["around"], 3:] = _directions(count["around"], rng)
        rows.append(view)
    rays = np.vstack(rows).astype(np.float32)
    rays = rays[_is_ray(rays)]
    rays = np.resize(rng.permutation(rays), (RAY_COUNT, 6))
    if sensors:
        chosen = np.linspace(0, len(sensors) - 1, VIEW_GROUPS).round().astype(int)
        groups = np.vstack([_from_sensors([sensors[index]], GROUP_SIZE, rng) for index in chosen])
        usable = np.flatnonzero(_is_ray(groups))
        rays[usable] = groups[usable]
    origin = mi.Point3f(columns(rays[:, :3]))
    direction = mi.Vector3f(columns(rays[:, 3:]))
    return Rays(origin, direction, vacuum())


def with_media(context: SceneContext, rays: Rays, viewpoint: Viewpoint) -> Rays:
    """``rays``, each with the medium in which it starts."""
    if not context.features.media:
        return rays
    medium = medium_around(context.scene, rays.origin, viewpoint)
    dr.eval(medium)
    return Rays(rays.origin, rays.direction, medium)
