"""Divides scattered light into a smooth part, to cache, and a sharp part, to trace.

Both rules use sampling densities alone, so they hold for every BSDF and emitter.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.handling import Handling
from neural_radiosity.nn.model import Model

from .packets import where
from .surface import describe, has_lobe, is_bare

# A microfacet lobe's density peaks near 1 / (4 pi alpha^2 cos): these are alphas of 0.14 and 0.11.
WIDE_PEAK, NARROW_PEAK = 4.0, 6.5


def all_but_diffuse() -> mi.BSDFContext:
    context = mi.BSDFContext()
    context.type_mask = int(mi.BSDFFlags.All) & ~int(mi.BSDFFlags.Diffuse)
    return context


@dataclass(frozen=True)
class Split:
    """Where a cache draws the line between its two parts."""

    architecture: Architecture
    handling: Handling = Handling()  # noqa: RUF009
    exact: bool = False  # whether media are crossed without bias, at the price of noise

    @staticmethod
    def of(model: Model, exact: bool = False) -> Split:
        return Split(model.architecture, model.handling, exact)

    def in_medium(self, si: mi.SurfaceInteraction3f) -> mi.Bool:
        return si.is_valid() & (si.shape == None) & self.handling.media  # noqa: E711

    def scatters(self, si: mi.SurfaceInteraction3f) -> mi.Bool:
        """Whether ``si`` has a smooth lobe or a phase function."""
        return has_lobe(si, mi.BSDFFlags.Smooth) | self.in_medium(si)

    def is_glossy(self, si: mi.SurfaceInteraction3f) -> mi.Bool:
        """Whether ``si`` may have a sharp lobe."""
        directed = self.in_medium(si) & self.handling.directed_media
        return has_lobe(si, mi.BSDFFlags.Glossy) | directed

    def is_uncached(self, si: mi.SurfaceInteraction3f) -> mi.Bool:
        """Whether the smooth lobes at ``si`` are traced, as delta lobes are."""
        if not self.handling.traced_glass:
            return mi.Bool(False)
        glossy = has_lobe(si, mi.BSDFFlags.Glossy)
        return where(glossy, lambda: is_bare(si.bsdf(), si, glossy), mi.Bool(False))

    def query(self, si: mi.SurfaceInteraction3f, active: mi.Bool) -> Query:
        """For a medium, the cache holds in-scattered radiance, without the albedo."""
        collision = Query.nowhere()
        collision.position, collision.direction, collision.albedo = si.p, si.wi, mi.Spectrum(1)
        collision.glossy = mi.Float(float(self.handling.directed_media))
        return dr.select(self.in_medium(si), collision, describe(si, active))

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
        if len(set(weights)) > 1 and not self.handling.weighted_lights:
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
    glossy: mi.Bool,
) -> tuple[mi.Spectrum, mi.Float]:
    """The sharp part of the BSDF's ``value``, and the density of sampling glossy lobes only."""
    mixed = glossy & has_lobe(si, mi.BSDFFlags.Diffuse)
    glossy_only = si.bsdf().eval_pdf(all_but_diffuse(), si, outgoing, mixed)
    value, pdf = dr.select(mixed, glossy_only, (value, pdf))
    pdf = dr.detach(pdf)
    return (value * sharp_lobe_share(threshold, pdf)) & glossy, pdf & glossy
