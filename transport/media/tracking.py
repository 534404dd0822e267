"""Transmittance and distance sampling along one ray segment in a medium, without bias."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.samples import mix, to_unit

# The mean number of tentative collisions across a grid is at least this. At the majorant's own
# rate, thin smoke would get so few that it would be noisy.
FEWEST_STEPS = 16
MOST_STEPS = 2**13  # beyond these, the rest of a segment has the density of the last step
ROULETTE_WEIGHT = 1e-3  # a ray whose weight falls below this faces Russian roulette
FARTHEST = 1e18  # stands for an infinite ray, whose length would give NaN


@dataclass
class Flight:
    """A sampled distance t. At a collision, ``weight / pdf`` estimates T(t) sigma_s(t) / p(t)."""

    distance: mi.Float  # infinite if the ray passes
    weight: mi.Spectrum
    pdf: mi.Spectrum  # of this outcome, for each channel that might have been sampled
    transmittance: mi.Spectrum  # if no collision was asked for: as ``weight``, with less noise


def medium_point(
    position: mi.Point3f, wi: mi.Vector3f, wavelengths: mi.Spectrum, medium: mi.MediumPtr
) -> mi.Interaction3f:
    point = dr.zeros(mi.MediumInteraction3f)
    point.p = position
    point.wi = wi
    point.medium = medium
    point.sh_frame = mi.Frame3f(wi)
    point.wavelengths = wavelengths
    return point


def coefficients(
    medium: mi.MediumPtr, ray: mi.Ray3f, t: mi.Float, active: mi.Bool
) -> tuple[mi.Spectrum, mi.Spectrum]:
    """sigma_s and sigma_t."""
    # A grid is read out of bounds at a point that is not finite, or whose index overflows.
    position = ray(t) & active & dr.isfinite(ray(t))
    point = medium_point(position, -ray.d, ray.wavelengths, medium)
    sigma_s, _, sigma_t = medium.get_scattering_coefficients(point, active)
    return sigma_s, sigma_t


def _closed_form(
    context: SceneContext, medium: mi.MediumPtr, ray: mi.Ray3f, sample: tuple, active: mi.Bool
) -> Flight:
    """t = -log(u) / sigma_s, and T = exp(-sigma_t t). A textured albedo samples by sigma_t."""
    u, channel = sample
    sigma_s, sigma_t = coefficients(medium, ray, mi.Float(0), active)
    density = sigma_t if context.media.textured_albedo else sigma_s
    t = -dr.log(u) / dr.dot(density, channel)
    collides = active & (t < ray.maxt)
    t = dr.select(collides, t, ray.maxt)
    if context.media.textured_albedo:
        sigma_s, _ = coefficients(medium, ray, t, collides)
    passed = dr.exp(-sigma_t * t)
    pdf = dr.exp(-density * t) * dr.select(collides, density, 1)
    weight = passed * dr.select(collides, sigma_s, 1)
    return Flight(dr.select(collides, t, dr.inf), weight, pdf, passed)


@dr.syntax
def _track(
    medium: mi.MediumPtr, ray: mi.Ray3f, sample: tuple, key: mi.UInt32, active: mi.Bool
) -> Flight:
    """Ratio tracking (Novák et al., 2014), over tentative collisions x_i of density μ.

    The weight is Π (1 - sigma_t(x_i) / μ), and the ray collides where Π (1 - sigma_s(x_i) / μ)
    falls below u. The transmittance is by residual ratio tracking, whose control is the density
    at the tentative collision before.
    """
    u, channel = sample
    inside, start, end = medium.intersect_aabb(ray)
    start = dr.maximum(start, 0)
    span = dr.minimum(end, ray.maxt) - start
    majorant = dr.max(
        medium.get_majorant(medium_point(ray.o, -ray.d, ray.wavelengths, medium), active)
    )
    active = active & inside & (span > 0) & (majorant > 0)
    rate = dr.maximum(majorant, FEWEST_STEPS / (end - start))

    t = mi.Float(0)  # from where the ray enters the grid
    steps = mi.UInt32(0)
    key = mi.UInt32(key)
    control = mi.Spectrum(0)  # the extinction at the tentative collision before
    flight = Flight(
        distance=mi.Float(dr.inf),
        weight=mi.Spectrum(1),
        pdf=mi.Spectrum(1),
        transmittance=mi.Spectrum(1),
    )

    while dr.hint(active, label="tracking", exclude=[ray, u, channel, medium, start, span, rate]):
        key = mix(key, 1)
        steps = steps + 1
        step = -dr.log(1 - to_unit(key)) / rate
        leaves = ~(t + step < span) | (steps >= MOST_STEPS)
        step = dr.select(leaves, span - t, step)
        t += step
        sigma_s, sigma_t = coefficients(medium, ray, start + t, ~leaves)
        residual = (sigma_t - control) & ~leaves
        flight.transmittance *= dr.exp(-control * step) * (1 - residual / rate)
        control = sigma_t

        collides = dr.dot(flight.pdf * (1 - sigma_s / rate), channel) < u
        flight.weight *= dr.select(collides, sigma_s, rate - sigma_t) / rate
        flight.pdf *= dr.select(collides, sigma_s, rate - sigma_s) / rate
        flight.distance = dr.select(collides, start + t, flight.distance)

        largest = dr.max(dr.maximum(flight.weight, dr.abs(flight.transmittance)))
        survival = dr.select(collides | leaves, 1, dr.minimum(largest / ROULETTE_WEIGHT, 1))
        survives = to_unit(mix(key, 2)) < survival
        compensation = dr.rcp(survival) & survives
        flight.weight *= compensation
        flight.transmittance *= compensation
        active = survives & ~(collides | leaves)
    return flight


def sample_flight(
    context: SceneContext,
    medium: mi.MediumPtr,
    ray: mi.Ray3f,
    length: mi.Float,
    key: mi.UInt32,
    sample: tuple[mi.Float, mi.Spectrum] | None = None,
) -> Flight:
    """Cross the first ``length`` of ``ray``. Without a ``sample``, nothing collides.

    The sample is u, and a mask of the channel to sample by. Equal keys take equal steps.
    """
    sample = sample or (mi.Float(0), mi.Spectrum(1) / len(mi.Spectrum(0)))
    ray = mi.Ray3f(ray, dr.minimum(dr.minimum(length, ray.maxt), FARTHEST))
    homogeneous = medium.is_homogeneous()
    flight = _closed_form(context, medium, ray, sample, homogeneous)
    if not context.media.heterogeneous:
        return flight
    tracked = (medium != None) & ~homogeneous  # noqa: E711
    return dr.select(tracked, _track(medium, ray, sample, key, tracked), flight)
