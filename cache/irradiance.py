"""One sample of the irradiance at any point: a guided path, with the cache as control variate."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.networks import Parts
from neural_radiosity.transport.bounce import (
    MEDIUM_LIMIT,
    MOST_BOUNCES,
    SURFACE_LIMIT,
    Bounce,
    power_heuristic,
    survival_probability,
)
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.rhs import RightHandSide, scatter_once
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Scatterer, render_guide
from neural_radiosity.transport.shadows import visibility
from neural_radiosity.transport.sharp_part import sharp_light_share
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import specular_chain

# Guiding can raise the throughput at each bounce, which would compound along a white room's paths.
MOST_GUIDED_THROUGHPUT = 2.0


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


@dr.syntax
def sample_irradiance(
    context: SceneContext, solution: Solution, receivers: Receivers, samples: Samples
) -> tuple[mi.Spectrum, mi.Spectrum]:
    """One sample of ∫ L cos dω, without the light that photons bring straight to the point.

    Returns the light of one path, and a control variate with a mean of zero. Adding that replaces
    what Russian roulette has cut off by the cache's radiance.
    """
    si = receivers.record()
    local = mi.warp.square_to_cosine_hemisphere(samples.square(Dimension.DIRECTION))
    bounce = Bounce.along(si.spawn_ray(si.to_world(local)), receivers.medium)
    bounce.origin = mi.Interaction3f(si)
    bounce.pdf = local.z * dr.inv_pi
    bounce.mis = mi.Bool(True)
    bounce.from_surface = mi.Bool(True)

    incident = specular_chain(context, bounce, samples, mi.Bool(True))
    light = direct_irradiance(context, receivers, samples).total() + dr.pi * incident.emission
    control = mi.Spectrum(0)
    throughput = mi.Spectrum(incident.weight)  # up to the vertex of ``incident``
    depth = mi.UInt32(0)
    active = incident.found()

    while dr.hint(active, label="irradiance", exclude=[context, solution, samples]):
        vertex_samples = samples.fork(MOST_BOUNCES + depth)
        query = incident.query
        arrival = incident.arrival

        # ------------------------------ Russian roulette -----------------------------
        limit = dr.select(query.in_medium, MEDIUM_LIMIT, SURFACE_LIMIT)
        survival = survival_probability(throughput, mi.Float(1), depth > 0, limit)
        active = vertex_samples.line(Dimension.PATH_ROULETTE) < survival
        boost = dr.select(active, 1 / survival, 0)
        if dr.hint(not solution.is_empty, mode="scalar"):
            cached = solution.radiance(query, mi.Bool(True))
            light += dr.pi * throughput * cached.caustic
            control += dr.pi * throughput * cached.network.total() * (1 - boost)
        throughput *= boost

        # --------------------------------- Scattering --------------------------------
        vertex = interaction(context, arrival.ray, arrival.hit, active)
        is_guided = active & (dr.max(throughput) < MOST_GUIDED_THROUGHPUT)
        guide = render_guide(solution, vertex, query, is_guided)
        scatterer = Scatterer(context, vertex, guide, medium=arrival.medium)
        direct, onward, bounced = scatter_once(scatterer, vertex_samples, active)
        incident = specular_chain(context, onward, vertex_samples, bounced)
        rhs = RightHandSide(direct, onward, incident)
        light += dr.pi * throughput * rhs.value(mi.Spectrum(0)).total()
        throughput *= rhs.throughput()
        depth += 1
        active &= (dr.max(throughput) > 0) & (depth < MOST_BOUNCES)

    finite = dr.all(dr.isfinite(light + control))
    return light & finite, control & finite
