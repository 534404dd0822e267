"""A sampled continuation of a path, the emission that it finds, and Russian roulette."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where

from .context import SceneContext
from .media.collisions import medium_towards
from .sharp_part import has_traced_transmission, is_transmitted, sharp_light_share
from .surface import has_lobe, only_lobes

# The highest probabilities of surviving Russian roulette. The first is that of ``path``. Paths in
# a pane of glass or in a dense medium take so many bounces that it would make them noisy.
SURFACE_LIMIT = 0.95
GLASS_LIMIT = 0.99
MEDIUM_LIMIT = 0.995
# Bounds every loop over bounces. A path survives the roulette this often with a chance of 1e-9.
MOST_BOUNCES = 4096


def survival_probability(
    throughput: mi.Spectrum, eta: mi.Float, applies: mi.Bool, limit: mi.Float = SURFACE_LIMIT
) -> mi.Float:
    """min(max(β) η², limit) where the roulette ``applies``, as in Mitsuba's ``path``; else 1."""
    return dr.select(applies, dr.minimum(dr.max(throughput) * dr.square(eta), limit), 1)


def power_heuristic(pdf: mi.Float, other_pdf: mi.Float) -> mi.Float:
    """p² / (p² + q²) (Veach and Guibas, 1995)."""
    weight = dr.rcp(1 + dr.square(other_pdf / pdf))
    return dr.select(dr.isfinite(weight), weight, 0)


@dataclass
class Bounce:
    """A ray that continues a path, and how it was sampled."""

    ray: mi.Ray3f
    origin: mi.Interaction3f
    weight: mi.Spectrum  # BSDF times cosine, over the density
    sharp_weight: mi.Spectrum  # the sharp lobes' part of it
    pdf: mi.Float
    glossy_pdf: mi.Float  # the density of sampling the glossy lobes alone
    eta: mi.Float
    delta: mi.Bool
    null: mi.Bool
    mis: mi.Bool  # whether emitter sampling at the origin finds the same light
    from_surface: mi.Bool  # and not from a medium, a sensor or an emitter
    medium: mi.MediumPtr

    @staticmethod
    def along(ray: mi.Ray3f, medium: mi.MediumPtr) -> Bounce:
        """The start of a path, which sees emitters as a mirror would."""
        return Bounce(
            ray=mi.Ray3f(ray),
            origin=dr.zeros(mi.Interaction3f),
            weight=mi.Spectrum(1),
            sharp_weight=mi.Spectrum(1),
            pdf=mi.Float(0),
            glossy_pdf=mi.Float(0),
            eta=mi.Float(1),
            delta=mi.Bool(True),
            null=mi.Bool(True),
            mis=mi.Bool(False),
            from_surface=mi.Bool(False),
            medium=mi.MediumPtr(medium),
        )

    def is_rough(self) -> mi.Bool:
        """Whether it left a lobe that is not a delta, even one that is traced as such."""
        return ~self.null & (self.pdf > 0)

    def deflects(self, context: SceneContext) -> mi.Bool:
        """Whether a shadow ray could not have passed as well."""
        return ~(self.null & context.features.transparent_shadows)

    def after(self, earlier: Bounce, context: SceneContext) -> Bounce:
        """This bounce, with the MIS state of the ``earlier`` one if shadow rays pass here too."""
        straight = self.null & context.features.transparent_shadows
        return replace(
            self,
            origin=dr.select(straight, earlier.origin, self.origin),
            pdf=dr.select(straight, earlier.pdf, self.pdf),
            glossy_pdf=dr.select(straight, earlier.glossy_pdf, self.glossy_pdf),
            mis=dr.select(straight, earlier.mis, self.mis),
        )


def specular_bounce(
    context: SceneContext,
    si: mi.SurfaceInteraction3f,
    earlier: Bounce,
    sample: tuple[mi.Float, mi.Point2f],
    uncached: mi.Bool,
) -> Bounce:
    """A bounce off the lobes that the cache does not hold. Other BSDFs then compile to nothing."""
    bsdf = si.bsdf()
    delta = mi.BSDFFlags.Delta
    drawn, weight = bsdf.sample(only_lobes(delta), si, *sample, has_lobe(si, delta) & ~uncached)
    weight &= mi.has_flag(drawn.sampled_type, delta)
    if context.features.traced_glass:
        transmits = has_traced_transmission(context, si)

        def sample_all_lobes() -> tuple[mi.BSDFSample3f, mi.Spectrum]:
            drawn, weight = bsdf.sample(mi.BSDFContext(), si, *sample, uncached | transmits)
            is_delta = mi.has_flag(drawn.sampled_type, delta)
            return drawn, weight & (uncached | is_delta | is_transmitted(si, drawn.wo))

        drawn, weight = where(uncached | transmits, sample_all_lobes, (drawn, weight))
    return delta_bounce(context, si, earlier, drawn, weight)


def delta_bounce(
    context: SceneContext,
    si: mi.SurfaceInteraction3f,
    earlier: Bounce,
    drawn: mi.BSDFSample3f,
    weight: mi.Spectrum,
) -> Bounce:
    """The bounce of a BSDF sample whose light no emitter sample can find."""
    direction = si.to_world(drawn.wo)
    medium = medium_towards(context, si, direction, earlier.medium)
    bounce = Bounce.along(si.spawn_ray(direction), medium)
    bounce.weight = weight
    bounce.eta = dr.select(drawn.eta > 0, drawn.eta, 1)
    bounce.null = mi.has_flag(drawn.sampled_type, mi.BSDFFlags.Null)
    if context.features.traced_glass:
        bounce.pdf = drawn.pdf & mi.has_flag(drawn.sampled_type, mi.BSDFFlags.Glossy)
    return bounce.after(earlier, context)


def emitted(context: SceneContext, si: mi.SurfaceInteraction3f, bounce: Bounce) -> mi.Spectrum:
    """E at ``si``, times the MIS weight of the ``bounce`` that found it."""
    scene = context.scene
    emitter = si.emitter(context.scene)

    def weighted_emission() -> mi.Spectrum:
        sample = mi.DirectionSample3f(scene, si, bounce.origin)
        emitter_pdf = dr.detach(scene.pdf_emitter_direction(bounce.origin, sample, bounce.mis))
        sharp_share = sharp_light_share(context, emitter, emitter_pdf, bounce.glossy_pdf)
        mis = (1 - sharp_share) * power_heuristic(bounce.pdf, emitter_pdf)
        return emitter.eval(si) * dr.select(bounce.mis, mis, 1)

    return where(emitter != None, weighted_emission, mi.Spectrum(0))  # noqa: E711
