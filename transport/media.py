"""Flight through participating media, and their phase functions.

A collision is a surface interaction without a shape or a normal, in the world's frame. So all that
samples lights and follows rays serves it unchanged.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey

from .samples import Samples, mix, to_unit
from .split import Split

FLIGHT = 5  # a dimension that surfaces leave free
# A march takes steps of this optical depth at the medium's densest, within these counts.
STRIDE, FEWEST_STEPS, MOST_STEPS = 2.0, 12, 400
OPAQUE = 1e-4
FARTHEST = 1e18


def vacuum() -> mi.MediumPtr:
    return dr.zeros(mi.MediumPtr)


def medium_of(sensor: mi.Sensor) -> mi.MediumPtr:
    medium = sensor.get_medium()
    return vacuum() if medium is None else mi.MediumPtr(medium)


def _place(position: mi.Point3f, backwards: mi.Vector3f, medium: mi.MediumPtr) -> mi.Interaction3f:
    place = dr.zeros(mi.MediumInteraction3f)
    place.p, place.wi, place.medium = position, backwards, medium
    place.sh_frame = mi.Frame3f(backwards)
    return place


def _channel(sample: mi.Float) -> mi.Spectrum:
    """One in a random channel, and zero in the others."""
    count = dr.size_v(mi.Spectrum)
    return mi.Spectrum([dr.select(mi.Int32(sample * count) == i, 1.0, 0.0) for i in range(count)])


@dr.syntax
def _march(
    medium: mi.MediumPtr,
    ray: mi.Ray3f,
    length: mi.Float,
    sample: mi.Point2f,
    key: mi.UInt32,
    exact: bool,
) -> tuple[mi.Float, mi.Spectrum, mi.Spectrum]:
    """Go on until the chance of not having scattered, in the channel of ``sample.y``, is below x.

    Returns that distance, or infinity; the transmittance; and each channel's chance. At a
    collision, both are multiplied by the scattering coefficient. A march of even steps is exact
    in homogeneous media. In others, ``exact`` takes the random steps of ratio tracking.
    """
    inside, travelled, end = medium.intersect_aabb(ray)
    travelled, end = dr.maximum(travelled, 0), dr.minimum(dr.minimum(end, length), FARTHEST)
    majorant = dr.max(medium.get_majorant(_place(ray.o, -ray.d, medium), True))
    active = (medium != None) & inside & (travelled < end) & (majorant > 0)  # noqa: E711
    even, span = medium.is_homogeneous(), end - travelled
    stride = dr.select(
        even, span, dr.clip(STRIDE / majorant, span / MOST_STEPS, span / FEWEST_STEPS)
    )
    tracked, jitter = ~even & exact, to_unit(mix(key, 0))
    channel = _channel(sample.y)
    distance, passed, spared, key = mi.Float(dr.inf), mi.Spectrum(1), mi.Spectrum(1), mi.UInt32(key)

    while dr.hint(active, label="medium", exclude=[ray, sample, channel, medium]):
        key = mix(key, 1)
        step = dr.select(tracked, -dr.log(1 - to_unit(key)) / majorant, stride)
        last = travelled + step >= end
        step = dr.minimum(step, end - travelled)
        place = _place(ray(travelled + step * dr.select(tracked, 1.0, jitter)), -ray.d, medium)
        scattering, _, extinction = medium.get_scattering_coefficients(place, ~(tracked & last))

        needed = dr.log(dr.dot(spared, channel) / sample.x)
        density = dr.dot(scattering, channel)
        collides = dr.select(tracked, -dr.log(1 - density / majorant), density * step) > needed
        step = dr.select(collides & ~tracked, dr.maximum(needed, 0) / density, step)
        coefficient = dr.select(collides, scattering, 1)
        nulls = [dr.select(collides, 1, 1 - each / majorant) for each in (extinction, scattering)]
        passed *= coefficient * dr.select(tracked, nulls[0], dr.exp(-extinction * step))
        spared *= coefficient * dr.select(tracked, nulls[1], dr.exp(-scattering * step))
        travelled += step
        distance = dr.select(collides, travelled, distance)
        dark = ~collides & (dr.max(passed) < OPAQUE)
        passed &= ~dark
        active = ~(collides | last | dark)
    return distance, passed, spared


def attenuation(
    split: Split, medium: mi.MediumPtr, ray: mi.Ray3f, length: mi.Float, key: mi.UInt32
) -> mi.Spectrum:
    """The transmittance of the first ``length`` of ``ray``."""
    if not split.handling.media:
        return mi.Spectrum(1)
    return _march(medium, ray, length, mi.Point2f(0), key, split.exact)[1]


def _key(samples: Samples) -> mi.UInt32:
    return mix(samples.key, samples.index)


def look_through(
    split: Split,
    medium: mi.MediumPtr,
    ray: mi.Ray3f,
    hit: mi.PreliminaryIntersection3f,
    samples: Samples,
) -> tuple[mi.Spectrum, mi.Spectrum]:
    """The transmittance up to ``hit``, and the chance that ``fly`` would collide before it."""
    length = dr.minimum(hit.t, ray.maxt)
    _, passed, spared = _march(medium, ray, length, mi.Point2f(0), _key(samples), split.exact)
    return passed, 1 - spared


def fly(
    split: Split,
    medium: mi.MediumPtr,
    ray: mi.Ray3f,
    hit: mi.PreliminaryIntersection3f,
    samples: Samples,
    reach: mi.Spectrum | float = 1.0,
) -> tuple[mi.PreliminaryIntersection3f, mi.Spectrum]:
    """``hit``, or a collision on the way to it, and the weight of that choice.

    Only scattering makes collisions, so absorption adds no noise. One number decides the whole
    flight, so the samples of a pixel are spread evenly along it. To force a collision, give its
    chance as ``reach``.
    """
    if not split.handling.media:
        return hit, mi.Spectrum(1)
    reach, length = mi.Spectrum(reach), dr.minimum(hit.t, ray.maxt)
    sample = samples.square(FLIGHT, ordered=dr.min(reach) < 1)
    sample.x = 1 - sample.x * dr.dot(reach, _channel(sample.y))
    distance, passed, spared = _march(medium, ray, length, sample, _key(samples), split.exact)
    collision = dr.zeros(mi.PreliminaryIntersection3f)
    collision.t = distance
    chance = grey((spared / reach) & (reach > 0))
    return dr.select(distance < dr.inf, collision, hit), (passed / chance) & (chance > 0)


def interaction(
    split: Split, ray: mi.Ray3f, hit: mi.PreliminaryIntersection3f, active: mi.Bool | bool = True
) -> mi.SurfaceInteraction3f:
    """The record of a hit or a collision."""
    if not split.handling.media:
        return hit.compute_surface_interaction(ray, mi.RayFlags.All, active)
    collided = (hit.t < dr.inf) & (hit.shape == None) & active  # noqa: E711
    collision = dr.zeros(mi.SurfaceInteraction3f)
    collision.t, collision.p, collision.wi = hit.t, ray(hit.t), -ray.d
    collision.sh_frame = mi.Frame3f(*map(mi.Vector3f, ((1, 0, 0), (0, 1, 0), (0, 0, 1))))
    surface = hit.compute_surface_interaction(ray, mi.RayFlags.All, ~collided & active)
    return dr.select(collided, collision, surface)


def medium_towards(
    split: Split, si: mi.SurfaceInteraction3f, direction: mi.Vector3f, medium: mi.MediumPtr
) -> mi.MediumPtr:
    """The medium of a ray that leaves ``si``, which was reached through ``medium``."""
    if not split.handling.media:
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
    while dr.hint(active, label="surrounding medium", exclude=[scene, known]):
        si = scene.ray_intersect(ray)
        bounds = si.is_medium_transition()
        medium = dr.select(bounds, si.target_medium(-ray.d), medium)
        ray, active = si.spawn_ray_to(known), si.is_valid() & ~bounds
    return medium


def phase_value(
    medium: mi.MediumPtr, si: mi.SurfaceInteraction3f, outgoing: mi.Vector3f, active: mi.Bool
) -> tuple[mi.Spectrum, mi.Float]:
    """As ``BSDF.eval_pdf``."""
    context, place = mi.PhaseFunctionContext(None), _place(si.p, si.wi, medium)
    return medium.phase_function().eval_pdf(context, place, outgoing, active)


def phase_sample(
    medium: mi.MediumPtr,
    si: mi.SurfaceInteraction3f,
    lobe_sample: mi.Float,
    direction_sample: mi.Point2f,
    active: mi.Bool,
) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
    """As ``BSDF.sample``."""
    context, place = mi.PhaseFunctionContext(None), _place(si.p, si.wi, medium)
    sample, phase = dr.zeros(mi.BSDFSample3f), medium.phase_function()
    sample.wo, weight, sample.pdf = phase.sample(
        context, place, lobe_sample, direction_sample, active
    )
    return sample, weight
