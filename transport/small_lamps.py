"""The emitters that a ray through glass hardly ever finds: which they are, and their photons."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part, where

from .context import SceneContext
from .solution import GridBounds

# Parts of the sky that are sampled more densely than this count as a sun.
SUN_PDF = 100.0
FARTHEST_GLASS = 4.0  # from the scene's centre, in radii; suns do not aim at glass beyond it


def is_small(context: SceneContext, emitter: mi.EmitterPtr) -> mi.Bool:
    """For the environment, this says only that parts of it may be."""
    _, area = emitter.sample_position(0.0, mi.Point2f(0.5), True)
    on_shape = mi.has_flag(emitter.flags(), mi.EmitterFlags.Surface)
    return ~on_shape | (area < context.features.small_lamp_area)


def small_lamps(context: SceneContext) -> np.ndarray:
    """Their indices among the scene's emitters."""
    small = is_small(context, context.scene.emitters_dr())
    return np.flatnonzero(np.broadcast_to(np.array(small), len(context.scene.emitters())))


def left_to_photons(context: SceneContext, si: mi.SurfaceInteraction3f, active: mi.Bool) -> mi.Bool:
    """Whether photons carry what ``si`` emits, once mirrors or glass have deflected it."""

    def test() -> mi.Bool:
        small = is_small(context, si.emitter(context.scene))
        if (sky := context.scene.environment()) is None:
            return small
        towards = dr.zeros(mi.DirectionSample3f)
        towards.d = -si.wi
        density = sky.pdf_direction(dr.zeros(mi.Interaction3f), towards, ~si.is_valid())
        return dr.select(si.is_valid(), small, density > SUN_PDF)

    return where(active, test, mi.Bool(False))


@dataclass
class Target:
    """The bounding sphere at which distant lights aim their photons."""

    center: mi.Point3f
    radius: mi.Float


def specular_boxes(scene: mi.Scene) -> np.ndarray:
    """The lowest and highest corner (N, 2, 3) of each shape that may deflect light."""
    specular = mi.BSDFFlags.Delta | mi.BSDFFlags.Glossy
    shapes = (s for s in scene.shapes() if s.bsdf() is None or s.bsdf().flags() & specular)
    boxes = (shape.bbox() for shape in shapes)
    return np.reshape([(box.min, box.max) for box in boxes if box.valid()], (-1, 2, 3))


def target_around(boxes: np.ndarray, bounds: GridBounds) -> Target:
    """A sphere around the ``boxes``, as far as they are near the scene."""
    center, reach = np.ravel(bounds.center), FARTHEST_GLASS * bounds.radius[0]
    corners = np.clip(
        boxes.reshape(-1, 3) if len(boxes) else [center], center - reach, center + reach
    )
    low, high = corners.min(axis=0), corners.max(axis=0)
    radius = max(np.linalg.norm(high - low) / 2, 1e-3 * reach)
    return Target(mi.Point3f(((low + high) / 2).tolist()), mi.Float(float(radius)))


def emit(
    scene: mi.Scene,
    emitter: mi.EmitterPtr,
    target: Target,
    aim: mi.Point2f,
    origin: mi.Point2f,
    wavelengths: mi.Spectrum,
) -> tuple[mi.Ray3f, mi.Spectrum]:
    """A ray and its power. ``aim`` decides where it goes, and ``origin`` the point of the lamp.

    ``Emitter.sample_ray`` does not keep those two apart, and aims at the whole scene.
    """
    on_shape = mi.has_flag(emitter.flags(), mi.EmitterFlags.Surface)
    distant = mi.has_flag(emitter.flags(), mi.EmitterFlags.Infinite)
    start, area = emitter.sample_position(0.0, origin, ~distant)
    direction = mi.warp.square_to_uniform_sphere(aim)
    si = mi.SurfaceInteraction3f(start, wavelengths)
    si.wi = si.to_local(direction)
    radiant = emitter.eval(si, on_shape) * dr.maximum(si.wi.z, 0) * area

    receiver = dr.zeros(mi.Interaction3f)
    receiver.p = dr.select(distant, target.center, start.p + target.radius * direction)
    receiver.wavelengths = wavelengths
    towards, arriving = emitter.sample_direction(receiver, origin, ~on_shape)
    intensity = dr.select(on_shape, radiant, arriving * dr.square(target.radius))
    ray = si.spawn_ray(direction)

    # A distant light's ray starts on a square just outside the target.
    across = mi.Frame3f(towards.d).to_world(mi.Vector3f(2 * aim.x - 1, 2 * aim.y - 1, 1.01))
    outside = target.center + target.radius * across
    sunny = distant & (towards.delta | (towards.pdf > SUN_PDF))
    sunny &= ~scene.ray_test(mi.Ray3f(outside, towards.d), False, sunny)
    sunlight = (arriving * dr.square(2 * target.radius)) & sunny
    power = dr.select(distant, sunlight, dr.four_pi * intensity)
    return dr.select(distant, mi.Ray3f(outside, -towards.d, 0, wavelengths), ray), finite_part(
        power
    )


def aim_at(emitter: mi.Emitter, target: Target, points: mi.Point3f) -> mi.Point2f:
    """The ``aim`` with which ``emit`` sends a ray from the middle of the emitter to ``points``."""
    receiver = dr.zeros(mi.Interaction3f)
    receiver.p = points
    towards, _ = emitter.sample_direction(receiver, mi.Point2f(0.5), True)
    if not emitter.flags() & mi.EmitterFlags.Infinite:
        return mi.warp.uniform_sphere_to_square(-towards.d)
    across = mi.Frame3f(towards.d).to_local(points - target.center) / target.radius
    return (mi.Point2f(across.x, across.y) + 1) / 2
