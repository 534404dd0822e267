"""Divides scattered light into a smooth part, to cache, and a sharp part, to trace.

The rules use sampling densities alone, so they hold for every BSDF and emitter. They give stored
weights their meaning: a change needs a new cache format.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import where
from neural_radiosity.nn.field import Query

from .context import SceneContext
from .media.collisions import in_medium
from .surface import all_but_diffuse, describe, has_lobe, is_nearly_specular

# A microfacet lobe's density peaks near 1 / (4 pi alpha^2 cos): these are alphas of 0.14 and 0.11.
WIDE_PEAK = 4.0
NARROW_PEAK = 6.5
# Emitter sampling alone counts a light only if it is this many times as dense as BSDF sampling.
LIGHT_DOMINANCE = 10


def is_scattering(context: SceneContext, si: mi.SurfaceInteraction3f) -> mi.Bool:
    """Whether ``si`` has a non-delta lobe or a phase function."""
    return has_lobe(si, mi.BSDFFlags.Smooth) | in_medium(context, si)


def is_glossy(context: SceneContext, si: mi.SurfaceInteraction3f) -> mi.Bool:
    """Whether ``si`` may have a sharp lobe.

    Where photons fill the media, they hold the whole phase function, so none of it is traced.
    """
    features = context.features
    has_peak = features.anisotropic_media and not features.photons_in_media
    anisotropic = in_medium(context, si) & has_peak
    return has_lobe(si, mi.BSDFFlags.Glossy) | anisotropic


def is_uncached(context: SceneContext, si: mi.SurfaceInteraction3f) -> mi.Bool:
    """Whether all lobes at ``si`` are traced, as delta lobes are."""
    if not context.features.traced_glass:
        return mi.Bool(False)
    glossy = has_lobe(si, mi.BSDFFlags.Glossy)
    return where(glossy, lambda: is_nearly_specular(si.bsdf(), si, glossy), mi.Bool(False))


def has_traced_transmission(context: SceneContext, si: mi.SurfaceInteraction3f) -> mi.Bool:
    """Whether the cache holds only what ``si`` reflects, and all that it transmits is traced.

    The rule goes by the side of a direction, since not every BSDF evaluates its lobes apart.
    """
    return has_lobe(si, mi.BSDFFlags.GlossyTransmission) & context.features.traced_transmission


def is_transmitted(si: mi.SurfaceInteraction3f, outgoing: mi.Vector3f) -> mi.Bool:
    return si.wi.z * outgoing.z < 0


def query_at(context: SceneContext, si: mi.SurfaceInteraction3f, active: mi.Bool) -> Query:
    """In a medium, the cache holds in-scattered radiance, without the albedo."""
    collision = Query.nowhere()
    collision.position = si.p
    collision.direction = si.wi
    collision.albedo = mi.Spectrum(1)
    collision.glossy = mi.Float(float(context.features.anisotropic_media))
    collision.in_medium = mi.Bool(True)
    collision.wavelengths = si.wavelengths
    query = dr.select(in_medium(context, si), collision, describe(si, active))
    if context.representation.user_defined:
        query.record = mi.SurfaceInteraction3f(si)
    return query


def empty_query(context: SceneContext) -> Query:
    """Zeros, with the members that ``query_at`` gives."""
    return Query.nowhere(with_record=context.representation.user_defined)


def vertex_query(context: SceneContext, si: mi.SurfaceInteraction3f, active: mi.Bool) -> Query:
    """``query_at``, which SIMD packets without an active lane skip."""
    return where(active, lambda: query_at(context, si, active), empty_query(context))


def lobe_threshold(context: SceneContext, si: mi.SurfaceInteraction3f) -> mi.Float:
    """p₀: the density above which the glossy lobes at ``si`` are sharp."""
    threshold = context.architecture.sharp_lobe_pdf
    factor = context.architecture.wide_lobe_factor
    if context.architecture.head != "factored":
        return mi.Float(dr.inf)
    if factor == 1:
        return mi.Float(threshold)
    # Only coats get the factor: uncoated metal would show every flaw of a cached reflection.
    coated = has_lobe(si, mi.BSDFFlags.Glossy) & has_lobe(si, mi.BSDFFlags.Diffuse)
    central, _ = si.bsdf().sample(all_but_diffuse(), si, 0.5, mi.Point2f(0.5), coated)
    peak = central.pdf * dr.abs(si.wi.z)
    wideness = dr.clip((NARROW_PEAK - peak) / (NARROW_PEAK - WIDE_PEAK), 0, 1)
    known = coated & (peak > 0) & mi.has_flag(central.sampled_type, mi.BSDFFlags.Glossy)
    return threshold * dr.lerp(1, factor, wideness & known)


def sharp_lobe_share(threshold: mi.Float, glossy_pdf: mi.Float) -> mi.Float:
    """max(0, 1 - p₀ / p): the share of a glossy lobe that is sharp, which is its peak."""
    return dr.select(glossy_pdf > threshold, 1 - threshold / glossy_pdf, 0)


def sharp_lobe(
    threshold: mi.Float,
    si: mi.SurfaceInteraction3f,
    outgoing: mi.Vector3f,
    value_and_pdf: tuple[mi.Spectrum, mi.Float],
    glossy: mi.Bool,
) -> tuple[mi.Spectrum, mi.Float]:
    """The sharp part of the BSDF's value, and the density of sampling glossy lobes only."""
    mixed = glossy & has_lobe(si, mi.BSDFFlags.Diffuse)
    glossy_only = si.bsdf().eval_pdf(all_but_diffuse(), si, outgoing, mixed)
    value, pdf = dr.select(mixed, glossy_only, value_and_pdf)
    pdf = dr.detach(pdf)
    return (value * sharp_lobe_share(threshold, pdf)) & glossy, pdf & glossy


def sharp_light_share(
    context: SceneContext, emitter: mi.EmitterPtr, emitter_pdf: mi.Float, glossy_pdf: mi.Float
) -> mi.Float:
    """The share of an emitter's direct light that is sharp because the emitter looks small.

    Emitter sampling alone counts this share, so a renderer needs no BSDF sample for it.
    """
    if not context.architecture.traces_lights():
        return mi.Float(0)
    weights = [each.sampling_weight() for each in context.scene.emitters()]
    if len(set(weights)) > 1:
        # The density as if all emitters were picked alike: the split must not depend on weights.
        even_pdf = emitter_pdf * float(np.mean(weights)) / emitter.sampling_weight()
        emitter_pdf = dr.select(emitter_pdf > 0, even_pdf, 0)
    threshold = dr.maximum(context.architecture.sharp_light_pdf, LIGHT_DOMINANCE * glossy_pdf)
    return dr.clip(emitter_pdf / threshold - 1, 0, 1)
