"""Caustic irradiance at any point: from the photon map on matte surfaces, else from new photons."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import lanes, own_copy, take
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import transmittance
from neural_radiosity.transport.media.surroundings import MOST_CROSSINGS, Viewpoint
from neural_radiosity.transport.response import Colours, response_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.small_lamps import small_lamps
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import Arrival, specular_chain
from neural_radiosity.transport.surface import describe

from .projection import ProjectionMap
from .tracer import start_photons

# Both are shares of the scene's radius.
SQUARE_SIDE = 0.03  # of the square in which photons are counted around a point
NEARBY = 1e-3  # the distance within which a point counts as lying on a surface
PHOTONS_PER_PASS = 2**21


@dataclass
class Detectors:
    """A small square around each point, and the power that has crossed its front."""

    squares: mi.Scene  # two triangles for each
    normals: mi.Vector3f
    side: float
    power: mi.Vector3f

    @staticmethod
    def around(position: mi.Point3f, normal: mi.Vector3f, side: float) -> Detectors:
        count = dr.width(position)
        frame = mi.Frame3f(normal)
        # Squares in one plane would hide each other from a ray.
        lift = own_copy(np.random.default_rng(0).uniform(0.01, 0.1, count)) * frame.n
        corners = [
            np.array(position + side * (lift + s * frame.s + t * frame.t)).T
            for s, t in ((-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5))
        ]
        faces = 4 * np.arange(count)[:, None] + [0, 1, 2, 0, 2, 3]
        mesh = mi.Mesh("detectors", 4 * count, 2 * count)
        parameters = mi.traverse(mesh)
        parameters["vertex_positions"] = own_copy(np.hstack(corners).ravel())
        parameters["faces"] = own_copy(faces.ravel(), mi.UInt32)
        parameters.update()
        squares = mi.load_dict({"type": "scene", "detectors": mesh})
        return Detectors(squares, normal, side, power=dr.zeros(mi.Vector3f, count))

    @dr.syntax
    def count(
        self,
        context: SceneContext,
        segment: Arrival,
        power: mi.Spectrum,
        colours: Colours,
        key: mi.UInt32,
    ) -> None:
        """Add a deflected photon's ``power`` to each square whose front its ``segment`` crosses."""
        ray = segment.ray
        travelled = mi.Float(0)
        crossings = mi.UInt32(0)
        active = mi.Bool(segment.deflected)

        while dr.hint(active, label="detectors", exclude=[self, context, segment, colours]):
            hit = self.squares.ray_intersect_preliminary(mi.Ray3f(ray(travelled), ray.d), False)
            travelled += hit.t + 1e-4 * self.side
            crossings += 1
            active = hit.is_valid() & (travelled < segment.hit.t) & (crossings < MOST_CROSSINGS)

            square = hit.prim_index // 2
            normal = dr.gather(mi.Vector3f, self.normals, square, active)
            counts = active & (dr.dot(normal, ray.d) < 0)
            passed = transmittance(context, segment.medium, ray, travelled & counts, key)
            colour = colours.triples(power * passed)[0]
            for total, channel in zip(self.power, colour, strict=True):
                dr.scatter_add(total, channel, square, counts)


def _from_new_photons(
    context: SceneContext,
    solution: Solution,
    position: mi.Point3f,
    normal: mi.Vector3f,
    photons: int,
    seed: int,
) -> mi.Vector3f:
    viewpoint = Viewpoint.of(context.scene, context.scene.sensors())
    batch = ProjectionMap(context, solution.bounds, viewpoint).batch(photons=PHOTONS_PER_PASS)
    detectors = Detectors.around(position, normal, SQUARE_SIDE * solution.bounds.radius[0])
    response = response_of(None, solution.channels, exact=False)

    def trace_pass(number: int) -> None:
        samples = batch.samples(dr.opaque(mi.UInt32, number), dr.opaque(mi.UInt32, seed))
        colours = response.colours(samples.lane_key(), lanes(dr.width(batch)), 1)
        bounce, emitted = start_photons(context, batch, samples, colours.wavelengths)

        def count(segment: Arrival, throughput: mi.Spectrum, samples: Samples) -> None:
            # Refraction scales radiance, which the chain carries, but not power.
            power = emitted * throughput * dr.square(segment.eta)
            detectors.count(context, segment, power, colours, samples.lane_key())

        specular_chain(context, bounce, samples, dr.max(emitted) > 0, observer=count)
        dr.eval(detectors.power)

    passes = -(-photons // PHOTONS_PER_PASS)
    for number in range(passes):
        trace_pass(number)
    return detectors.power / (passes * detectors.side**2)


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
) -> mi.Vector3f:
    """The light of small lamps that reaches some points by way of mirrors and glass alone."""
    if not context.features.small_lamp_area or not len(small_lamps(context)):
        return mi.Vector3f(0)
    count = dr.width(position)
    light, on_surface = _from_photon_map(context, solution, position, normal)
    light += dr.zeros(mi.Vector3f, count)
    dr.eval(light, on_surface)

    in_air = np.flatnonzero(~np.broadcast_to(np.array(on_surface), count))
    if len(in_air):
        index = own_copy(in_air, mi.UInt32)
        position, normal = take((position, normal), index)
        dr.eval(position, normal)
        counted = _from_new_photons(context, solution, position, normal, photons, seed)
        dr.scatter(light, counted, index)
    return light
