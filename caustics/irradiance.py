"""Caustics at light meters: from the photon map on matte surfaces, and else from new photons."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy, take
from neural_radiosity.cache.irradiance import Meters
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import (
    MOST_CROSSINGS,
    Eye,
    medium_around,
    transmittance,
    vacuum,
)
from neural_radiosity.transport.response import Colours, response_of
from neural_radiosity.transport.rhs import ROULETTE_DEPTH
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import (
    MOST_BOUNCES,
    Bounce,
    specular_bounce,
    survival_probability,
)
from neural_radiosity.transport.sharp_part import is_uncached
from neural_radiosity.transport.small_lamps import emit, small_lamps, specular_boxes, target_around
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.surface import describe

from .photon_map import FINEST_LEVEL

SQUARE_SIDE = 0.03  # of the square in which a meter counts photons, over the scene's radius
NEARBY = 1e-3  # the distance within which a meter is on a surface, over the same
PHOTONS_PER_PASS = 2**21


@dataclass
class Counters:
    """A square for each meter, and the power that has crossed its front."""

    scene: mi.Scene
    normals: mi.Vector3f
    side: float
    sums: mi.Vector3f
    colours: Colours  # of the photons


def _squares(meters: Meters, side: float) -> mi.Scene:
    """A scene of two triangles for each meter."""
    count, frame = dr.width(meters), mi.Frame3f(meters.normal)
    # Squares in one plane would hide each other from a ray.
    lift = own_copy(np.random.default_rng(0).uniform(0.01, 0.1, count)) * frame.n
    corners = [
        np.array(meters.position + side * (lift + s * frame.s + t * frame.t)).T
        for s, t in ((-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5))
    ]
    mesh = mi.Mesh("meters", 4 * count, 2 * count)
    faces = 4 * np.arange(count)[:, None] + [0, 1, 2, 0, 2, 3]
    mi.traverse(mesh).update(
        {
            "vertex_positions": own_copy(np.hstack(corners).ravel()),
            "faces": own_copy(faces.ravel(), mi.UInt32),
        }
    )
    return mi.load_dict({"type": "scene", "meters": mesh})


@dr.syntax
def _count_crossings(
    context: SceneContext,
    squares: Counters,
    bounce: Bounce,
    photon: tuple[mi.Spectrum, mi.Float, mi.UInt32],
    active: mi.Bool,
) -> None:
    """Add a photon's power to each square whose front it meets, before it has gone its length."""
    (scene, normals, side, sums, colours), (power, length, key) = vars(squares).values(), photon
    ray, travelled, crossings = bounce.ray, mi.Float(0), mi.UInt32(0)
    while dr.hint(active, label="meters", exclude=[context, scene, normals, sums, colours, bounce]):
        hit = scene.ray_intersect_preliminary(mi.Ray3f(ray(travelled), ray.d), False)
        travelled, meter = travelled + hit.t + 1e-4 * side, hit.prim_index // 2
        active = hit.is_valid() & (travelled < length) & (crossings < MOST_CROSSINGS)
        counts = active & (dr.dot(dr.gather(mi.Vector3f, normals, meter, active), ray.d) < 0)
        arriving = power * transmittance(context, bounce.medium, ray, travelled & counts, key)
        for total, channel in zip(sums, colours.triples(arriving)[0], strict=True):
            dr.scatter_add(total, channel, meter, counts)
        crossings += 1


@dr.syntax
def _trace(
    context: SceneContext,
    squares: Counters,
    bounce: Bounce,
    power: mi.Spectrum,
    samples: Samples,
) -> None:
    throughput, depth, deflected = mi.Spectrum(1), mi.UInt32(0), mi.Bool(False)
    active = dr.max(power) > 0
    while dr.hint(active, label="meter photon", exclude=[context, squares, samples, power]):
        here, si = samples.fork(depth), context.scene.ray_intersect(bounce.ray)
        photon = power * throughput, si.t, here.lane_key()
        _count_crossings(context, squares, bounce, photon, mi.Bool(deflected))
        throughput *= transmittance(context, bounce.medium, bounce.ray, si.t, here.lane_key())
        sample = here.line(Dimension.LOBE), here.square(Dimension.DIRECTION)
        bounce = specular_bounce(context, si, bounce, sample, is_uncached(context, si))
        deflected |= ~(bounce.null & context.features.transparent_shadows)
        # Refraction scales radiance, but not power.
        throughput, depth = throughput * bounce.weight * dr.square(bounce.eta), depth + 1
        survival = survival_probability(throughput, mi.Float(1), depth >= ROULETTE_DEPTH)
        active = (dr.max(throughput) > 0) & (here.line(Dimension.ROULETTE) < survival)
        active &= depth < MOST_BOUNCES
        throughput /= survival


def _from_new_photons(
    context: SceneContext, solution: Solution, meters: Meters, photons: int, seed: int
) -> mi.Vector3f:
    scene, side = context.scene, SQUARE_SIDE * solution.bounds.radius[0]
    lamps, eye = own_copy(small_lamps(context), mi.UInt32), Eye.of(scene, scene.sensors())
    target = target_around(specular_boxes(scene), solution.bounds)
    sums, squares = dr.zeros(mi.Vector3f, dr.width(meters)), _squares(meters, side)
    response = response_of(None, solution.channels, exact=False)
    each, passes = PHOTONS_PER_PASS // len(lamps), -(-photons // PHOTONS_PER_PASS)
    for number in range(passes):
        lane = dr.arange(mi.UInt32, each * len(lamps))
        index = lane % each + dr.opaque(mi.UInt32, number * each)
        samples = Samples.member(dr.opaque(mi.UInt32, seed), lane // each, index, mi.UInt32(each))
        emitter = dr.gather(mi.EmitterPtr, scene.emitters_dr(), take(lamps, lane // each))
        aim, origin = map(samples.square, (Dimension.PHOTON_AIM, Dimension.PHOTON_ORIGIN))
        colours = response.colours(samples.lane_key(), lane, 1)
        ray, power = emit(scene, emitter, target, aim, origin, colours.wavelengths)
        medium = vacuum()
        if context.features.media:
            medium = medium_around(scene, ray.o, eye.position, eye.medium)
        counters = Counters(squares, meters.normal, side, sums, colours)
        _trace(context, counters, Bounce.along(ray, medium), power, samples)
        dr.eval(sums)
    return sums / (each * passes * side**2)


def caustic_irradiance(
    context: SceneContext, solution: Solution, meters: Meters, photons: int, seed: int
) -> mi.Vector3f:
    """The light of small lamps that reaches ``meters`` by way of mirrors and glass alone."""
    if not context.features.small_lamp_area or not len(small_lamps(context)):
        return mi.Vector3f(0)
    light, on_surface = dr.zeros(mi.Vector3f, dr.width(meters)), mi.Bool(False)
    if (photon_map := solution.photon_map) is not None:
        height = NEARBY * solution.bounds.radius
        ray = mi.Ray3f(meters.position + height * meters.normal, -meters.normal)
        si = context.scene.ray_intersect(mi.Ray3f(ray, 2 * height))
        si.wavelengths = solution.channels.sample(mi.Float(0.5))
        query = describe(si, si.is_valid())
        on_surface = si.is_valid() & (query.glossy == 0) & (dr.max(query.albedo) > 0)
        on_surface &= dr.dot(query.geometric_normal, meters.normal) > 0.99

        def on_white(wavelengths: mi.Spectrum) -> mi.Spectrum:
            white = replace(query, albedo=mi.Spectrum(1), wavelengths=wavelengths)
            return photon_map.radiance(solution.channels, white, on_surface, FINEST_LEVEL)

        light += dr.pi * response_of(None, solution.channels).colour_of(on_white)
    dr.eval(light, on_surface)
    others = np.flatnonzero(~np.broadcast_to(np.array(on_surface), dr.width(meters)))
    if len(others):
        lanes = own_copy(others, mi.UInt32)
        dr.eval(in_air := take(meters, lanes))
        dr.scatter(light, _from_new_photons(context, solution, in_air, photons, seed), lanes)
    return light
