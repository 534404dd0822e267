"""Divides scattered light into a smooth part, to cache, and a sharp part, to trace.

Both rules use sampling densities alone, so they hold for every BSDF and emitter.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.architecture import Architecture

from .surface import has_lobe


def all_but_diffuse() -> mi.BSDFContext:
    context = mi.BSDFContext()
    context.type_mask = int(mi.BSDFFlags.All) & ~int(mi.BSDFFlags.Diffuse)
    return context


def sharp_lobe_share(split: Architecture, glossy_pdf: mi.Float) -> mi.Float:
    """The share of a glossy lobe's value that is sharp: its peak, above a flat top."""
    if split.head != "factored":
        return mi.Float(0)
    return dr.select(glossy_pdf > split.sharp_lobe_pdf, 1 - split.sharp_lobe_pdf / glossy_pdf, 0)


def sharp_lobe(
    split: Architecture,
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
    return (value * sharp_lobe_share(split, pdf)) & glossy, pdf & glossy


def sharp_light_share(split: Architecture, emitter_pdf: mi.Float, glossy_pdf: mi.Float) -> mi.Float:
    """The share of an emitter's direct light that is sharp because the emitter looks small.

    Emitter sampling alone counts this share, so a renderer needs no BSDF ray for it.
    """
    if not split.traces_lights():
        return mi.Float(0)
    return dr.clip(emitter_pdf / dr.maximum(split.sharp_light_pdf, 10 * glossy_pdf) - 1, 0, 1)
