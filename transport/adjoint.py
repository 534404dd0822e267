"""Derivatives of a picture by one walk from each pixel, with the cache for the incident light.

Each vertex adds the derivative of what it emits and scatters, as in radiative backpropagation
(Nimier-David et al., 2020). The walk reaches every bounce, so the cache itself is held fixed.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import partial, reduce

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Model

from .guiding import Guide
from .media import attenuation
from .packets import where
from .paths import (
    DIRECTION,
    EMITTER,
    LOBE,
    ROULETTE,
    render_guide,
    skip_area_emitters,
    vertex_query,
)
from .rhs import specular_chain
from .samples import Samples, mix
from .scatter import Bounce, Scatterer, emitted, survival_probability
from .split import Split
from .strategies import read_cache
from .surface import has_lobe

# Below this albedo, the cache has seen too little of the light to tell how much would come back.
DARKEST_ALBEDO = 0.02
ROULETTE_DEPTH = 2
CHAIN = 2**16  # a fork that no bounce takes


@dataclass(frozen=True)
class Unknowns:
    """The objects with parameters that are being differentiated."""

    lambertian: tuple[mi.BSDF, ...]
    some_dark: bool  # whether one of those may have an albedo below DARKEST_ALBEDO
    other_materials: tuple[mi.BSDF, ...]
    lights: bool


def _among(si: mi.SurfaceInteraction3f, materials: tuple[mi.BSDF, ...]) -> mi.Bool:
    matches = (si.bsdf() == mi.BSDFPtr(each) for each in materials)
    return reduce(operator.or_, matches, mi.Bool(False))


def _relative(value: mi.Spectrum) -> mi.Spectrum:
    """One, with the derivative of the logarithm."""
    held = dr.detach(value)
    return value * (dr.rcp(held) & (held > 0))


def _weight(si: mi.SurfaceInteraction3f, bounce: Bounce, active: mi.Bool) -> mi.Spectrum:
    """That of a bounce off smooth lobes, with the BSDF's derivative and without the density's."""
    active = active & ~bounce.delta & (bounce.pdf > 0)
    value = si.bsdf().eval(mi.BSDFContext(), si, si.to_local(bounce.ray.d), active)
    return value * (dr.rcp(bounce.pdf) & active)


def _delta_weight(
    si: mi.SurfaceInteraction3f, bounce: Bounce, here: Samples, active: mi.Bool
) -> mi.Spectrum:
    """The same for delta lobes, which only sampling evaluates."""
    active = active & bounce.delta
    sample, weight = si.bsdf().sample(
        mi.BSDFContext(), si, here.line(LOBE), here.square(DIRECTION), active
    )
    # A cut-out's weight already holds the derivative of its probability.
    chance = dr.select(has_lobe(si, mi.BSDFFlags.Null), 1, _relative(mi.Spectrum(sample.pdf)))
    return (weight * chance) & active


def _incident(
    scene: mi.Scene, model: Model, bounce: Bounce, samples: Samples, active: mi.Bool
) -> mi.Spectrum:
    incidence = specular_chain(scene, Split.of(model), bounce, samples.fork(CHAIN), active)
    cached = read_cache(model, incidence.query, incidence.found()).total()
    return incidence.emission + incidence.focused + incidence.weight * cached


def _guide(
    model: Model, si: mi.SurfaceInteraction3f, query: Query, active: mi.Bool
) -> Guide | None:
    guide = render_guide(model, si, query, active)
    if guide is not None:  # a delta lobe is sampled twice, which must give the same one
        guide.share &= ~has_lobe(si, mi.BSDFFlags.Delta)
    return guide


@dr.syntax
def differentiate(
    scene: mi.Scene,
    model: Model,
    unknowns: Unknowns,
    ray: mi.Ray3f,
    medium: mi.MediumPtr,
    samples: Samples,
    adjoint: mi.Spectrum | None,
    hide_emitters: bool,
) -> mi.Spectrum:
    """Backpropagate each ray's ``adjoint`` into the scene, or else return its derivative."""
    split, active = Split.of(model), mi.Bool(True)
    if dr.hint(hide_emitters, mode="scalar"):
        ray, _ = skip_area_emitters(scene, ray, active)
    with_delta = any(each.flags() & mi.BSDFFlags.Delta for each in unknowns.other_materials)
    # Neighbours share their roulette, so that the lanes of a SIMD packet end together.
    lane = dr.arange(mi.UInt32, dr.width(ray))
    packets = Samples.grouped(dr.gather(mi.UInt32, samples.key, lane & ~mi.UInt32(15)), lane, 16)
    bounce = Bounce.along(ray, medium)
    shown = mi.Bool(not hide_emitters)
    depth = mi.UInt32(0)
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)
    derivative = mi.Spectrum(0)

    while dr.hint(
        active, label="adjoint", exclude=[scene, model, unknowns, split, samples, packets, adjoint]
    ):
        si, here = scene.ray_intersect(bounce.ray), samples.fork(depth)
        throughput *= attenuation(split, bounce.medium, bounce.ray, si.t, mix(here.key, here.index))
        smooth = has_lobe(si, mi.BSDFFlags.Smooth)
        query = vertex_query(split, si, smooth)
        lambertian = _among(si, unknowns.lambertian)
        # A Lambertian surface scatters in proportion to its albedo, so the cache has the answer.
        dark = lambertian & (dr.min(query.albedo) < DARKEST_ALBEDO) & unknowns.some_dark
        known, sampled = lambertian & ~dark, dark | _among(si, unknowns.other_materials)

        scatterer = Scatterer(si, split, _guide(model, si, query, smooth), medium=bounce.medium)
        onward = scatterer.bounce(here.line(LOBE), here.square(DIRECTION), si.is_valid())
        onward = onward.after(bounce, split)
        cached = read_cache(model, query, known).smooth
        incident = where(
            sampled, partial(_incident, scene, model, onward, here, sampled), mi.Spectrum(0)
        )
        lit = smooth & (sampled | unknowns.lights | (known & split.traces_lights()))

        with dr.resume_grad():
            light = emitted(scene, si, split, bounce) & (si.is_valid() | shown)
            direct = scatterer.direct_light(scene, here.square(EMITTER), lit)
            light += direct.total() + _weight(si, onward, sampled) * incident
            albedo = si.bsdf().eval_diffuse_reflectance(si, known)
            light += _relative(albedo) * (cached - dr.detach(direct.smooth))
            if dr.hint(with_delta, mode="scalar"):
                light += _delta_weight(si, onward, here, sampled) * incident
            light = (throughput * light) & dr.all(dr.isfinite(dr.detach(light)))
            if dr.hint(adjoint is None, mode="scalar"):
                derivative += dr.forward_to(light, flags=dr.ADFlag.Default | dr.ADFlag.AllowNoGrad)
            else:
                dr.backward_from(adjoint * light, flags=dr.ADFlag.Default | dr.ADFlag.AllowNoGrad)

        bounce = onward
        shown |= ~bounce.null
        throughput *= bounce.weight
        eta *= bounce.eta
        depth += 1
        survival = dr.select(depth < ROULETTE_DEPTH, 1, survival_probability(throughput, eta))
        active = (
            si.is_valid()
            & (dr.max(throughput) > 0)
            & (packets.fork(depth).shared(ROULETTE) < survival)
        )
        throughput /= survival
    return derivative
