"""Irradiance at any point: an emitter sample, and one bounce into the cache."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.networks import Parts
from neural_radiosity.transport.bounce import MOST_BOUNCES, Bounce, power_heuristic
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Scatterer
from neural_radiosity.transport.shadows import visibility
from neural_radiosity.transport.sharp_part import sharp_light_share
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import Incident, specular_chain


@dataclass
class Receivers:
    """Points at which irradiance is measured. They cast no shadow."""

    position: mi.Point3f
    normal: mi.Vector3f
    medium: mi.MediumPtr
    wavelengths: mi.Spectrum

    def record(self) -> mi.SurfaceInteraction3f:
        si = dr.zeros(mi.SurfaceInteraction3f)
        si.t = 0
        si.p = self.position
        si.n = self.normal
        si.sh_frame = mi.Frame3f(self.normal)
        si.wavelengths = self.wavelengths
        return si


def direct_irradiance(context: SceneContext, receivers: Receivers, samples: Samples) -> Parts:
    """w E V cos / p for one emitter sample. The sharp part, of small lights, has w = 1."""
    si = receivers.record()
    scene = context.scene
    sample, light = scene.sample_emitter_direction(si, samples.square(Dimension.EMITTER), False)
    cosine = dr.dot(sample.d, receivers.normal)
    lit = (sample.pdf > 0) & (cosine > 0) & (dr.max(light) > 0)
    passed = visibility(context, si, receivers.medium, sample.p, samples.lane_key(), lit)
    light = (light * cosine * passed) & lit
    mis = dr.select(sample.delta, 1, power_heuristic(sample.pdf, cosine * dr.inv_pi))
    density = dr.select(sample.delta, dr.inf, sample.pdf)
    sharp_share = sharp_light_share(context, sample.emitter, density, mi.Float(0))
    return Parts(light * (1 - sharp_share) * mis, light * sharp_share)


def _radiance_at(
    context: SceneContext, solution: Solution, incident: Incident, samples: Samples
) -> mi.Spectrum:
    """The cache's radiance, but with small lamps traced on matte surfaces, as in a frame."""
    cached = solution.radiance(incident.query, incident.found())
    arrival = incident.arrival
    if not context.architecture.traces_lights():
        return cached.total()
    matte = incident.found() & (incident.query.glossy == 0)
    si = interaction(context, arrival.ray, arrival.hit, matte)
    scatterer = Scatterer(context, si, medium=arrival.medium)
    direct = scatterer.direct_light(samples.square(Dimension.EMITTER), matte)
    return dr.select(matte, cached.network.smooth + cached.caustic + direct.sharp, cached.total())


def sample_irradiance(
    context: SceneContext, solution: Solution, receivers: Receivers, samples: Samples
) -> mi.Spectrum:
    """One sample of ∫ L cos dω, without the light that photons bring straight to the point."""
    si = receivers.record()
    local = mi.warp.square_to_cosine_hemisphere(samples.square(Dimension.DIRECTION))
    bounce = Bounce.along(si.spawn_ray(si.to_world(local)), receivers.medium)
    bounce.origin = mi.Interaction3f(si)
    bounce.pdf = local.z * dr.inv_pi
    bounce.mis = mi.Bool(True)
    bounce.from_surface = mi.Bool(True)
    incident = specular_chain(context, bounce, samples, mi.Bool(True))
    cached = _radiance_at(context, solution, incident, samples.fork(MOST_BOUNCES))
    light = direct_irradiance(context, receivers, samples).total()
    light += dr.pi * (incident.emission + incident.weight * cached)
    return light & dr.all(dr.isfinite(light))
