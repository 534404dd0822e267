"""Derivatives of a picture by one path from each pixel, with the cache for the incident light.

Each vertex adds the derivative of what it emits and scatters, as in radiative backpropagation
(Nimier-David et al., 2020). The path reaches every bounce, so the cache itself is held fixed.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import lanes, where
from neural_radiosity.camera.path_tracer import first_hit
from neural_radiosity.transport.bounce import (
    MOST_BOUNCES,
    Bounce,
    emitted,
    specular_bounce,
    survival_probability,
)
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import transmittance
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Scatterer, render_guide
from neural_radiosity.transport.shadows import shadow_key
from neural_radiosity.transport.sharp_part import vertex_query
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import specular_chain
from neural_radiosity.transport.surface import has_lobe, only_lobes

from .lobes import AttachedObjects, among, delta_weight, propagate, relative
from .transmittance import differentiate_passage

ROULETTE_DEPTH = 2  # early, since the cache supplies the light of all later bounces
LOBE_TRIES = 3  # these always find a delta lobe that has a third of the BSDF's samples
CHAIN = 2**16  # the salt of a specular chain's samples, which no depth reaches
PACKET = 16  # lanes of a SIMD packet


def _weight(si: mi.SurfaceInteraction3f, bounce: Bounce, active: mi.Bool) -> mi.Spectrum:
    """f cos / q for non-delta lobes, with the derivative of f and without that of q."""
    active = active & (bounce.pdf > 0)
    value = si.bsdf().eval(mi.BSDFContext(), si, si.to_local(bounce.ray.d), active)
    return value * (dr.rcp(bounce.pdf) & active)


def _delta_lobe_sample(
    si: mi.SurfaceInteraction3f, sample: tuple, choice: mi.Float, active: mi.Bool
) -> tuple[mi.Float, mi.Float]:
    """Of a few stratified lobe samples, one that picks a delta lobe, and the share that do."""
    chosen = sample[0]
    count = mi.Float(0)
    delta = mi.BSDFFlags.Delta
    for index in range(LOBE_TRIES):
        lobe = (sample[0] + index) / LOBE_TRIES
        drawn, _ = si.bsdf().sample(only_lobes(delta), si, lobe, sample[1], active)
        valid = active & mi.has_flag(drawn.sampled_type, delta)
        count += dr.select(valid, 1.0, 0.0)
        # Reservoir sampling, which reuses the digits of one number.
        keep = valid & (choice * count < 1)
        chosen = dr.select(keep, lobe, chosen)
        choice = choice * dr.select(valid, count, 1)
        choice = choice - dr.floor(choice)
    return chosen, count / LOBE_TRIES


def incident_radiance(
    context: SceneContext, solution: Solution, bounce: Bounce, samples: Samples, active: mi.Bool
) -> mi.Spectrum:
    def radiance() -> mi.Spectrum:
        incident = specular_chain(context, bounce, samples.fork(CHAIN), active)
        cached = solution.radiance(incident.query, incident.found()).total()
        return incident.emission + incident.caustic + incident.weight * cached

    return where(active, radiance, mi.Spectrum(0))


@dr.syntax
def differentiate(
    context: SceneContext,
    solution: Solution,
    attached: AttachedObjects,
    ray: mi.Ray3f,
    medium: mi.MediumPtr,
    samples: Samples,
    adjoint: mi.Spectrum | None,
    hide_emitters: bool,
) -> mi.Spectrum:
    """Σ β (∂E + ∂f L_i) over a path's vertices. With an ``adjoint``, backpropagate that instead."""
    active = mi.Bool(True)
    ray, _ = first_hit(context, ray, active, hide_emitters)
    with_delta = attached.have_lobe(mi.BSDFFlags.Delta)
    with_shadows = attached.have_lobe(mi.BSDFFlags.Null) and context.features.transparent_shadows
    traces_lights = context.architecture.traces_lights()
    # Neighbours share their roulette, so that the lanes of a SIMD packet end together.
    lane = lanes(dr.width(ray))
    packet_key = dr.gather(mi.UInt32, samples.key, lane // PACKET * PACKET)
    packets = Samples.grouped(packet_key, lane, PACKET)

    bounce = Bounce.along(ray, medium)
    sky_shown = mi.Bool(not hide_emitters)  # to this ray
    depth = mi.UInt32(0)
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)  # relative index of refraction
    derivative = mi.Spectrum(0)  # in forward mode

    while dr.hint(
        active, label="adjoint", exclude=[context, solution, attached, samples, packets, adjoint]
    ):
        # ------------------------------- Next vertex ------------------------------
        si = context.intersect(bounce.ray)
        vertex_samples = samples.fork(depth)
        throughput *= transmittance(
            context, bounce.medium, bounce.ray, si.t, vertex_samples.lane_key()
        )
        smooth = has_lobe(si, mi.BSDFFlags.Smooth)
        query = vertex_query(context, si, smooth)

        # ---------------------- The light that its BSDF scatters ------------------
        known = attached.is_known(si, query.albedo)
        sampled = among(si, attached.lambertian + attached.other_materials) & ~known
        guide = render_guide(solution, si, query, smooth)
        scatterer = Scatterer(context, si, guide, medium=bounce.medium, with_transmission=True)
        sample = vertex_samples.line(Dimension.LOBE), vertex_samples.square(Dimension.DIRECTION)
        onward = scatterer.bounce(*sample, si.is_valid()).after(bounce, context)
        cached = solution.radiance(query, known)
        found = sampled & ~onward.delta
        incident = incident_radiance(context, solution, onward, vertex_samples, found)
        if dr.hint(with_delta, mode="scalar"):
            # Delta lobes get a ray of their own: they may be seldom sampled, and reflect a lamp.
            lobe, share = _delta_lobe_sample(
                si, sample, vertex_samples.line(Dimension.ALPHA), sampled
            )
            specular = specular_bounce(context, si, bounce, (lobe, sample[1]), mi.Bool(False))
            mirrored = share * incident_radiance(
                context, solution, specular, vertex_samples.fork(0), share > 0
            )
        lit = smooth & (sampled | attached.lights | with_shadows | (known & traces_lights))

        # ------------------------------ Differentiation ---------------------------
        emitter_sample = vertex_samples.square(Dimension.EMITTER)
        with dr.resume_grad():
            light = emitted(context, si, bounce) & (si.is_valid() | sky_shown)
            direct = scatterer.direct_light(emitter_sample, lit)
            light += direct.total() + _weight(si, onward, found) * incident
            albedo = si.bsdf().eval_diffuse_reflectance(si, known)
            indirect = cached.network.smooth + cached.caustic - dr.detach(direct.smooth)
            light += relative(albedo) * indirect
            if dr.hint(with_delta, mode="scalar"):
                light += delta_weight(si, attached, (lobe, sample[1]), share > 0) * mirrored
            derivative += propagate(throughput * light, adjoint)
        if dr.hint(with_shadows, mode="scalar"):
            shaded = throughput * dr.detach(direct.total())
            target = context.scene.sample_emitter_direction(si, emitter_sample, False, lit)[0]
            shadow_ray = si.spawn_ray_to(target.p)
            key = shadow_key(emitter_sample)
            derivative += differentiate_passage(context, attached, shadow_ray, key, shaded, adjoint)

        # ------------------------------ Russian roulette --------------------------
        bounce = onward
        sky_shown = sky_shown | ~onward.null
        throughput = throughput * bounce.weight
        eta = eta * bounce.eta
        depth = depth + 1
        survival = survival_probability(throughput, eta, depth >= ROULETTE_DEPTH)
        active = si.is_valid() & (dr.max(throughput) > 0) & (depth < MOST_BOUNCES)
        active &= packets.fork(depth).shared(Dimension.ROULETTE) < survival
        throughput /= survival
    return derivative
