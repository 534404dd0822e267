"""Collisions in a medium, and the transmittance between them.

A collision is stored as a surface interaction without a shape, in the world's frame, so that the
code that samples emitters and follows rays serves both.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.samples import Dimension, Samples

from .surroundings import vacuum
from .tracking import sample_flight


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
    channel = _channel(v)
    threshold = 1 - u * dr.dot(reach, channel)
    key = samples.lane_key()
    flight = sample_flight(context, medium, ray, hit.t, key, (threshold, channel))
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
        return context.surface(ray, hit, active)
    # The hit of an instance has no shape either.
    collided = (hit.t < dr.inf) & (hit.shape == None) & (hit.instance == None) & active  # noqa: E711
    collision = dr.zeros(mi.SurfaceInteraction3f)
    collision.t = hit.t
    collision.p = ray(hit.t)
    collision.wi = -ray.d
    collision.wavelengths = ray.wavelengths
    collision.sh_frame.s = mi.Vector3f(1, 0, 0)
    collision.sh_frame.t = mi.Vector3f(0, 1, 0)
    collision.sh_frame.n = mi.Normal3f(0, 0, 1)
    surface = context.surface(ray, hit, ~collided & active)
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
