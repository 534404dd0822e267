"""Divides scattered light into a smooth part, to cache, and a sharp part, to trace.

Both rules use sampling densities alone, so they hold for every BSDF and emitter.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.architecture import NEVER, Architecture
from neural_radiosity.nn.model import Model

from .samples import Samples
from .surface import has_lobe

# A microfacet lobe's density peaks near 1 / (4 pi alpha^2 cos): these are alphas of 0.14 and 0.11.
WIDE_PEAK, NARROW_PEAK = 4.0, 6.5
SUN_PDF = 200.0
MOST_TRACED_LIGHTS = 16


def all_but_diffuse() -> mi.BSDFContext:
    context = mi.BSDFContext()
    context.type_mask = int(mi.BSDFFlags.All) & ~int(mi.BSDFFlags.Diffuse)
    return context


@dataclass(frozen=True)
class Split:
    """Where a cache draws the line between its two parts."""

    architecture: Architecture
    weighted_lights: bool = False

    @staticmethod
    def of(model: Model) -> Split:
        return Split(model.architecture, model.weighted_lights)

    def traces_lights(self) -> bool:
        return self.architecture.traces_lights()

    def lobe_threshold(self, si: mi.SurfaceInteraction3f) -> mi.Float:
        """The density above which the glossy lobes at ``si`` are sharp."""
        threshold, factor = self.architecture.sharp_lobe_pdf, self.architecture.wide_lobe_factor
        if self.architecture.head != "factored":
            return mi.Float(dr.inf)
        if factor == 1:
            return mi.Float(threshold)
        # Bare metal shows nothing but its reflection, and so every flaw in a cached one.
        coated = has_lobe(si, mi.BSDFFlags.Glossy) & has_lobe(si, mi.BSDFFlags.Diffuse)
        central, _ = si.bsdf().sample(all_but_diffuse(), si, 0.5, mi.Point2f(0.5), coated)
        peak = central.pdf * dr.abs(si.wi.z)
        wideness = dr.clip((NARROW_PEAK - peak) / (NARROW_PEAK - WIDE_PEAK), 0, 1)
        known = coated & (peak > 0) & mi.has_flag(central.sampled_type, mi.BSDFFlags.Glossy)
        return threshold * dr.lerp(1, factor, wideness & known)

    def light_share(
        self, scene: mi.Scene, emitter: mi.EmitterPtr, emitter_pdf: mi.Float, glossy_pdf: mi.Float
    ) -> mi.Float:
        """The share of an emitter's direct light that is sharp because the emitter looks small.

        Emitter sampling alone counts this share, so a renderer needs no BSDF ray for it.
        """
        if not self.traces_lights():
            return mi.Float(0)
        weights = [each.sampling_weight() for each in scene.emitters()]
        if len(set(weights)) > 1 and not self.weighted_lights:
            # The density as if all emitters were picked alike: the light does not depend on that.
            even_pdf = emitter_pdf * float(np.mean(weights)) / emitter.sampling_weight()
            emitter_pdf = dr.select(emitter_pdf > 0, even_pdf, 0)
        threshold = dr.maximum(self.architecture.sharp_light_pdf, 10 * glossy_pdf)
        return dr.clip(emitter_pdf / threshold - 1, 0, 1)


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


def sharp_light_pdf(scene: mi.Scene) -> float:
    """Where a few lights cast hard shadows, those are worth a shadow ray at render time."""
    emitters, sky = scene.emitters(), scene.environment()
    if len(emitters) > MOST_TRACED_LIGHTS:
        return NEVER
    if any(emitter.flags() & mi.EmitterFlags.Delta for emitter in emitters):
        return SUN_PDF
    if sky is None:
        return NEVER
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, 256), 256)
    sample, _ = sky.sample_direction(dr.zeros(mi.Interaction3f), samples.square(0))
    return SUN_PDF if np.mean(np.array(sample.pdf) > 2 * SUN_PDF * len(emitters)) > 0.05 else NEVER
