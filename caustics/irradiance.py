"""Caustic irradiance at any point: from the photon map on matte surfaces, else from new photons."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import lanes, take
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.small_lamps import small_lamps
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import Arrival, specular_chain
from neural_radiosity.transport.surface import describe

from .detectors import Detectors, Tracks
from .projection import ProjectionMap
from .tracer import start_photons

# Both are shares of the scene's radius.
TILE_SIDE = 0.02
NEARBY = 1e-3  # the distance within which a point counts as lying on a surface
PHOTONS_PER_PASS = 2**19


def _deflected_tracks(
    context: SceneContext, bounce: Bounce, emitted: mi.Spectrum, samples: Samples, room: int
) -> Tracks:
    """Those of one pass of photons, in arrays that start with ``room`` entries."""
    while True:
        tracks = dr.zeros(Tracks, room)
        count = dr.zeros(mi.UInt32, 1)
        dr.make_opaque(tracks, count)
        store = partial(_store_track, tracks, count, emitted)
        specular_chain(context, bounce, samples, dr.max(emitted) > 0, observer=store)
        dr.eval(tracks, count)
        if count[0] <= room:
            return tracks
        room = count[0]


def _store_track(
    tracks: Tracks,
    count: mi.UInt32,
    emitted: mi.Spectrum,
    segment: Arrival,
    throughput: mi.Spectrum,
    samples: Samples,
) -> None:
    track = Tracks(
        ray=mi.Ray3f(segment.ray, segment.hit.t),
        medium=segment.medium,
        # Refraction scales radiance, which the chain carries, but not power.
        power=emitted * throughput * dr.square(segment.eta),
        photon=lanes(dr.width(samples)),
    )
    slot = dr.scatter_inc(count, mi.UInt32(0), segment.deflected)
    dr.scatter(tracks, track, slot, segment.deflected & (slot < dr.width(tracks)))


def _from_new_photons(
    context: SceneContext, solution: Solution, detectors: Detectors, photons: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    viewpoint = Viewpoint.of(context.scene, context.scene.sensors())
    batch = ProjectionMap(context, solution.bounds, viewpoint).batch(photons=PHOTONS_PER_PASS)
    response = response_of(None, solution.channels, exact=False)
    room = dr.width(batch)
    passes = -(-photons // PHOTONS_PER_PASS)
    for number in range(passes):
        samples = batch.samples(dr.opaque(mi.UInt32, number), dr.opaque(mi.UInt32, seed))
        colours = response.colours(samples.lane_key(), lanes(dr.width(batch)), 1)
        bounce, emitted = start_photons(context, batch, samples, colours.wavelengths)
        tracks = _deflected_tracks(context, bounce, emitted, samples, room)
        room = dr.width(tracks)
        detectors.count(context, tracks, take(colours, tracks.photon))
        dr.eval(detectors.sums)
    return detectors.readings(passes)


def _from_photon_map(
    context: SceneContext, solution: Solution, position: mi.Point3f, normal: mi.Vector3f
) -> tuple[mi.Vector3f, mi.Bool]:
    """The irradiance of those points that lie on a matte surface, and which they are."""
    photon_map = solution.photon_map
    if photon_map is None:
        return mi.Vector3f(0), mi.Bool(False)
    height = NEARBY * solution.bounds.radius
    ray = mi.Ray3f(position + height * normal, -normal)
    si = context.scene.ray_intersect(mi.Ray3f(ray, 2 * height))
    si.wavelengths = solution.channels.sample(mi.Float(0.5))
    query = describe(si, si.is_valid())
    on_surface = si.is_valid() & (query.glossy == 0) & (dr.max(query.albedo) > 0)
    on_surface &= dr.dot(query.geometric_normal, normal) > 0.99

    def on_white(wavelengths: mi.Spectrum) -> mi.Spectrum:
        white = replace(query, albedo=mi.Spectrum(1), wavelengths=wavelengths)
        return photon_map.radiance(solution.channels, white, on_surface)

    return dr.pi * response_of(None, solution.channels).colour_of(on_white), on_surface


def caustic_irradiance(
    context: SceneContext,
    solution: Solution,
    position: mi.Point3f,
    normal: mi.Vector3f,
    photons: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The light of small lamps that reaches some points by way of mirrors and glass alone.

    Returns rows of colours, and the variance of their luminance where photons were counted anew.
    """
    count = dr.width(position)
    light = np.zeros((count, 3))
    variance = np.zeros(count)
    if not context.features.small_lamp_area or not len(small_lamps(context)):
        return light, variance
    stored, on_surface = _from_photon_map(context, solution, position, normal)
    light += np.array(stored).T

    in_air = ~np.broadcast_to(np.array(on_surface), count)
    if in_air.any():
        points = np.array(position, np.float64).T[in_air]
        normals = np.array(normal, np.float64).T[in_air]
        detectors = Detectors(points, normals, TILE_SIDE * solution.bounds.radius[0])
        counted = _from_new_photons(context, solution, detectors, photons, seed)
        light[in_air], variance[in_air] = counted
    return light, variance
