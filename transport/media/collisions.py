"""Participating media: distance sampling, transmittance and phase functions.

A collision is stored as a surface interaction without a shape, in the world's frame, so that the
code that samples emitters and follows rays serves both.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.samples import Dimension, Samples

from .tracking import medium_point, sample_flight

# The most surfaces that a straight ray passes. Rounding can make it hit the same one for ever.
MOST_CROSSINGS = 1024


def vacuum() -> mi.MediumPtr:
    return dr.zeros(mi.MediumPtr)


def medium_of(sensor: mi.Sensor) -> mi.MediumPtr:
    medium = sensor.get_medium()
    return vacuum() if medium is None else mi.MediumPtr(medium)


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


def _channel(sample: mi.Float) -> mi.Spectrum:
    """One in a random channel, and zero in the others."""
    count = dr.size_v(mi.Spectrum)
    return mi.Spectrum([dr.select(mi.Int32(sample * count) == i, 1.0, 0.0) for i in range(count)])


def transmittance(
    context: SceneContext, medium: mi.MediumPtr, ray: mi.Ray3f, length: mi.Float, key: mi.UInt32
) -> mi.Spectrum:
    """The transmittance of the first ``length`` of ``ray``."""
    if not context.features.media:
        return mi.Spectrum(1)
    return sample_flight(context, medium, ray, length, key).transmittance


def sample_distance(
    context: SceneContext,
    medium: mi.MediumPtr,
    ray: mi.Ray3f,
    hit: mi.PreliminaryIntersection3f,
    samples: Samples,
    reach: mi.Spectrum | float = 1.0,
) -> tuple[mi.PreliminaryIntersection3f, mi.Spectrum]:
    """``hit``, or a collision on the way to it, and the weight of that choice.

    Only scattering makes collisions, so absorption adds no noise. One number decides the
    distance, so a pixel's samples are stratified along the ray. To force a collision, give its
    probability as ``reach``.
    """
    if not context.features.media:
        return hit, mi.Spectrum(1)
    if not context.features.scattering_media:
        return hit, transmittance(context, medium, ray, hit.t, samples.lane_key())
    reach = mi.Spectrum(reach)
    u, v = samples.square(Dimension.DISTANCE, ordered=dr.min(reach) < 1)
    sample = 1 - u * dr.dot(reach, _channel(v)), _channel(v)
    flight = sample_flight(context, medium, ray, hit.t, samples.lane_key(), sample)
    collision = dr.zeros(mi.PreliminaryIntersection3f)
    collision.t = flight.distance
    # One-sample MIS over the channels, with the balance heuristic.
    pdf = grey((flight.pdf / reach) & (reach > 0))
    return dr.select(flight.distance < dr.inf, collision, hit), (flight.weight / pdf) & (pdf > 0)


def interaction(
    context: SceneContext,
    ray: mi.Ray3f,
    hit: mi.PreliminaryIntersection3f,
    active: mi.Bool | bool = True,
) -> mi.SurfaceInteraction3f:
    """The record of a hit or a collision."""
    if not context.features.media:
        return hit.compute_surface_interaction(ray, mi.RayFlags.All, active)
    # The hit of an instance has no shape either.
    collided = (hit.t < dr.inf) & (hit.shape == None) & (hit.instance == None) & active  # noqa: E711
    collision = dr.zeros(mi.SurfaceInteraction3f)
    collision.t, collision.p, collision.wi = hit.t, ray(hit.t), -ray.d
    collision.wavelengths = ray.wavelengths
    collision.sh_frame = mi.Frame3f(*map(mi.Vector3f, ((1, 0, 0), (0, 1, 0), (0, 0, 1))))
    surface = hit.compute_surface_interaction(ray, mi.RayFlags.All, ~collided & active)
    return dr.select(collided, collision, surface)


def in_medium(context: SceneContext, si: mi.SurfaceInteraction3f) -> mi.Bool:
    return si.is_valid() & (si.shape == None) & context.features.media  # noqa: E711


def medium_towards(
    context: SceneContext, si: mi.SurfaceInteraction3f, direction: mi.Vector3f, medium: mi.MediumPtr
) -> mi.MediumPtr:
    """The medium of a ray that leaves ``si``, which was reached through ``medium``."""
    if not context.features.media:
        return vacuum()
    return dr.select(si.is_medium_transition(), si.target_medium(direction), medium)


@dr.syntax
def medium_around(
    scene: mi.Scene, points: mi.Point3f, known: mi.Point3f, its_medium: mi.MediumPtr
) -> mi.MediumPtr:
    """The medium in which a ray from ``known`` would reach each of ``points``."""
    origin = dr.zeros(mi.Interaction3f)
    origin.p = points
    ray, medium = origin.spawn_ray_to(known), mi.MediumPtr(its_medium)
    active = dr.any(points != known)
    crossings = mi.UInt32(0)
    while dr.hint(active, label="surrounding medium", exclude=[scene, known]):
        si = scene.ray_intersect(ray)
        bounds = si.is_medium_transition()
        medium = dr.select(bounds, si.target_medium(-ray.d), medium)
        ray, active = si.spawn_ray_to(known), si.is_valid() & ~bounds
        crossings += 1
        active &= crossings < MOST_CROSSINGS
    return medium


def phase_value(
    medium: mi.MediumPtr, si: mi.SurfaceInteraction3f, outgoing: mi.Vector3f, active: mi.Bool
) -> tuple[mi.Spectrum, mi.Float]:
    """As ``BSDF.eval_pdf``."""
    context, place = (
        mi.PhaseFunctionContext(None),
        medium_point(si.p, si.wi, si.wavelengths, medium),
    )
    return medium.phase_function().eval_pdf(context, place, outgoing, active)


def phase_sample(
    medium: mi.MediumPtr,
    si: mi.SurfaceInteraction3f,
    lobe_sample: mi.Float,
    direction_sample: mi.Point2f,
    active: mi.Bool,
) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
    """As ``BSDF.sample``."""
    context, place = (
        mi.PhaseFunctionContext(None),
        medium_point(si.p, si.wi, si.wavelengths, medium),
    )
    sample, phase = dr.zeros(mi.BSDFSample3f), medium.phase_function()
    sample.wo, weight, sample.pdf = phase.sample(
        context, place, lobe_sample, direction_sample, active
    )
    return sample, weight
