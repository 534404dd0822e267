"""Follows a path from a camera or a lamp, and keeps one of its vertices to differentiate."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.frozen import materialised
from neural_radiosity.transport.bounce import (
    MOST_BOUNCES,
    Bounce,
    specular_bounce,
    survival_probability,
)
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import cost_of
from neural_radiosity.transport.media.collisions import interaction, sample_distance
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Scatterer
from neural_radiosity.transport.sharp_part import is_uncached

ROULETTE_DEPTH = 2


@dataclass
class KeptVertex:
    """The start of a path, or a surface or collision on it, and the bounce that leaves there."""

    is_start: mi.Bool
    ray: mi.Ray3f  # that found it
    hit: mi.PreliminaryIntersection3f
    medium: mi.MediumPtr
    weight: mi.Spectrum  # the throughput before the bounce, over the chance of being kept
    sample: tuple[mi.Float, mi.Point2f]  # that drew the bounce
    onward: Bounce
    mis_pdf: mi.Float  # see ``_camera_bounce``
    bounces: mi.Int32  # with that one
    deflected: mi.Bool  # these two are as in ``Arrival``, before the bounce
    roughly: mi.Bool

    @staticmethod
    def start(bounce: Bounce) -> KeptVertex:
        return KeptVertex(
            is_start=mi.Bool(True),
            ray=dr.zeros(mi.Ray3f),
            hit=dr.zeros(mi.PreliminaryIntersection3f),
            medium=mi.MediumPtr(bounce.medium),
            weight=mi.Spectrum(1),
            sample=(mi.Float(0), mi.Point2f(0)),
            onward=dr.copy(bounce),
            mis_pdf=mi.Float(0),
            bounces=mi.Int32(0),
            deflected=mi.Bool(False),
            roughly=mi.Bool(False),
        )

    def deflection(self, context: SceneContext) -> tuple[mi.Bool, mi.Bool]:
        """``deflected`` and ``roughly`` after the bounce."""
        deflected = self.deflected | (self.onward.deflects(context) & ~self.is_start)
        return deflected, self.roughly | (~self.deflected & self.onward.is_rough())


def _photon_bounce(
    context: SceneContext, si: mi.SurfaceInteraction3f, earlier: Bounce, sample: tuple
) -> Bounce:
    bounce = specular_bounce(context, si, earlier, sample, is_uncached(context, si))
    bounce.weight *= dr.square(bounce.eta)  # refraction scales radiance, but not power
    bounce.eta = mi.Float(1)
    return bounce


def _camera_bounce(
    context: SceneContext,
    si: mi.SurfaceInteraction3f,
    earlier: Bounce,
    sample: tuple[mi.Float, mi.Point2f],
    samples: Samples,
) -> tuple[Bounce, mi.Float]:
    """Off the lobes that a specular chain follows, or off the others, by their weights.

    The density for MIS is that of another sample, so that no change of direction changes it.
    """
    uncached = is_uncached(context, si)
    specular = specular_bounce(context, si, earlier, sample, uncached)
    scatterer = Scatterer(context, si, medium=earlier.medium)
    smooth = scatterer.bounce(*sample, si.is_valid() & ~uncached)
    smooth.weight &= ~smooth.delta
    other = samples.fork(0)
    other_sample = other.line(Dimension.LOBE), other.square(Dimension.DIRECTION)
    mis_pdf = si.bsdf().sample(mi.BSDFContext(), si, *other_sample, si.is_valid())[0].pdf
    smooth.pdf = mis_pdf
    smooth.glossy_pdf = mis_pdf
    share = dr.max(specular.weight) / (dr.max(specular.weight) + dr.max(smooth.weight) + 1e-30)
    is_specular = samples.line(Dimension.ALPHA) < share
    bounce = dr.select(is_specular, specular, smooth)
    bounce.weight /= dr.select(is_specular, share, 1 - share)
    return bounce, mis_pdf


@dr.syntax
def sample_vertex(
    context: SceneContext, bounce: Bounce, samples: Samples, most_bounces: mi.Int32, is_photon: bool
) -> KeptVertex:
    """One vertex, by reservoir sampling. A photon follows only the lobes of a specular chain."""
    bounce = dr.copy(bounce)
    kept = KeptVertex.start(bounce)
    total_importance = mi.Float(1)
    active = most_bounces > 0
    depth = mi.UInt32(0)
    bounces = mi.Int32(0)
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)
    deflected = mi.Bool(False)
    roughly = mi.Bool(False)

    while dr.hint(active, label="vertex to differentiate", exclude=[context, samples]):
        # ------------------------------ Next vertex ------------------------------
        own = samples.fork(depth)
        hit = context.scene.ray_intersect_preliminary(bounce.ray, False)
        hit, passed = sample_distance(context, bounce.medium, bounce.ray, hit, own)
        si = interaction(context, bounce.ray, hit)
        throughput *= passed

        sample = own.line(Dimension.LOBE), own.square(Dimension.DIRECTION)
        if dr.hint(is_photon, mode="scalar"):
            onward = _photon_bounce(context, si, bounce, sample)
            mis_pdf = mi.Float(0)
        else:
            onward, mis_pdf = _camera_bounce(context, si, bounce, sample, own)
        bounces += cost_of(context, onward)

        # --------------------------- Reservoir sampling --------------------------
        keep_sample, roulette_sample = own.square(Dimension.ROULETTE)
        matters = (dr.max(onward.weight) > 0) if is_photon else si.is_valid()
        importance = dr.max(throughput) & matters
        total_importance += importance
        vertex = KeptVertex(
            is_start=mi.Bool(False),
            ray=bounce.ray,
            hit=hit,
            medium=bounce.medium,
            weight=throughput / importance,
            sample=sample,
            onward=onward,
            mis_pdf=mis_pdf,
            bounces=bounces,
            deflected=deflected,
            roughly=roughly,
        )
        kept = dr.select(keep_sample * total_importance < importance, vertex, kept)

        # ---------------------------- Russian roulette ---------------------------
        deflected, roughly = vertex.deflection(context)
        bounce = onward
        throughput *= onward.weight
        eta *= onward.eta
        depth += 1
        survival = survival_probability(throughput, eta, depth >= ROULETTE_DEPTH)
        active = (dr.max(throughput) > 0) & (roulette_sample < survival) & (depth < MOST_BOUNCES)
        active &= bounces < most_bounces
        throughput /= survival

    kept.weight *= total_importance
    return kept


def camera_vertex(
    context: SceneContext, ray: mi.Ray3f, medium: mi.MediumPtr, samples: Samples, bounces: mi.Int32
) -> KeptVertex:
    start, samples = materialised((Bounce.along(ray, medium), samples))
    return context.frozen(sample_vertex)(start, samples, bounces, False)
