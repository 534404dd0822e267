"""Divides scattered light into a smooth part, to cache, and a sharp part, to trace.

Both rules use sampling densities alone, so they hold for every BSDF and emitter.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.architecture import Architecture

from .surface import has_lobe

# A microfacet lobe's density peaks near 1 / (4 pi alpha^2 cos): these are alphas of 0.14 and 0.11.
WIDE_PEAK, NARROW_PEAK = 4.0, 6.5


def all_but_diffuse() -> mi.BSDFContext:
    context = mi.BSDFContext()
    context.type_mask = int(mi.BSDFFlags.All) & ~int(mi.BSDFFlags.Diffuse)
    return context


def lobe_threshold(split: Architecture, si: mi.SurfaceInteraction3f) -> mi.Float:
    """The density above which the glossy lobes at ``si`` are sharp."""
    if split.head != "factored":
        return mi.Float(dr.inf)
    if split.wide_lobe_factor == 1:
        return mi.Float(split.sharp_lobe_pdf)
    # Bare metal shows nothing but its reflection, and so every flaw in a cached one.
    coated = has_lobe(si, mi.BSDFFlags.Glossy) & has_lobe(si, mi.BSDFFlags.Diffuse)
    central, _ = si.bsdf().sample(all_but_diffuse(), si, 0.5, mi.Point2f(0.5), coated)
    peak = central.pdf * dr.abs(si.wi.z)
    wideness = dr.clip((NARROW_PEAK - peak) / (NARROW_PEAK - WIDE_PEAK), 0, 1)
    known = coated & (peak > 0) & mi.has_flag(central.sampled_type, mi.BSDFFlags.Glossy)
    return split.sharp_lobe_pdf * dr.lerp(1, split.wide_lobe_factor, wideness & known)


def sharp_lobe_share(threshold: mi.Float, glossy_pdf: mi.Float) -> mi.Float:
    """The share of a glossy lobe's value that is sharp: its peak, above a flat top."""
    return dr.select(glossy_pdf > threshold, 1 - threshold / glossy_pdf, 0)


def sharp_lobe(
    threshold: mi.Float,
    si: mi.SurfaceInteraction3f,
    outgoing: mi.Vector3f,
    value: mi.Spectrum,
    pdf: mi.Float,
    active: mi.Bool,
) -> tuple[mi.Spectrum, mi.Float]:
    """The sharp part of the BSDF's ``value``, and the density of sampling glossy lobes only."""
    glossy = active & has_lobe(si, mi.BSDFFlags.Glossy)
    mixed = glossy & has_lobe(si, mi.BSDFFlags.Diffuse)
    glossy_only = si.bsdf().eval_pdf(all_but_diffuse(), si, outgoing, mixed)
    value, pdf = dr.select(mixed, glossy_only, (value, pdf))
    return (value * sharp_lobe_share(threshold, pdf)) & glossy, pdf & glossy


def sharp_light_share(split: Architecture, emitter_pdf: mi.Float, glossy_pdf: mi.Float) -> mi.Float:
    """The share of an emitter's direct light that is sharp because the emitter looks small.

    Emitter sampling alone counts this share, so a renderer needs no BSDF ray for it.
    """
    if not split.traces_lights():
        return mi.Float(0)
    return dr.clip(emitter_pdf / dr.maximum(split.sharp_light_pdf, 10 * glossy_pdf) - 1, 0, 1)
