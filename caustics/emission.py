"""Where photons start: on small lamps, and for distant lights just outside the scene's glass."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part
from neural_radiosity.scenes.extent import shape_boxes
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.small_lamps import SUN_PDF

FARTHEST_GLASS = 4.0  # from the scene's centre, in radii; suns do not aim at glass beyond it


@dataclass
class Target:
    """The bounding sphere at which distant lights aim their photons."""

    center: mi.Point3f
    radius: mi.Float


def specular_boxes(scene: mi.Scene) -> np.ndarray:
    """The lowest and highest corner (N, 2, 3) of each shape that may deflect light."""
    specular = mi.BSDFFlags.Delta | mi.BSDFFlags.Glossy
    shapes = [s for s in scene.shapes() if s.bsdf() is None or s.bsdf().flags() & specular]
    return shape_boxes(shapes)


def target_around(boxes: np.ndarray, bounds: GridBounds) -> Target:
    """A sphere around the ``boxes``, as far as they are near the scene."""
    center = np.ravel(bounds.center)
    reach = FARTHEST_GLASS * bounds.radius[0]
    corners = np.clip(
        boxes.reshape(-1, 3) if len(boxes) else [center], center - reach, center + reach
    )
    low = corners.min(axis=0)
    high = corners.max(axis=0)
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
    sun_ray = mi.Ray3f(outside, -towards.d, 0, wavelengths)
    return dr.select(distant, sun_ray, ray), finite_part(power)


def aim_at(emitter: mi.Emitter, target: Target, points: mi.Point3f) -> mi.Point2f:
    """The ``aim`` with which ``emit`` sends a ray from the middle of the emitter to ``points``."""
    receiver = dr.zeros(mi.Interaction3f)
    receiver.p = points
    towards, _ = emitter.sample_direction(receiver, mi.Point2f(0.5), True)
    if not emitter.flags() & mi.EmitterFlags.Infinite:
        return mi.warp.uniform_sphere_to_square(-towards.d)
    across = mi.Frame3f(towards.d).to_local(points - target.center) / target.radius
    return (mi.Point2f(across.x, across.y) + 1) / 2
