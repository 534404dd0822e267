"""Follows a ray through mirrors and glass, to a place where the cache knows the radiance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.frozen import shared_kernel
from neural_radiosity.nn.field import Query

from .bounce import MOST_BOUNCES, Bounce, emitted, specular_bounce, survival_probability
from .context import SceneContext
from .depth import UNBOUNDED, cost_of
from .media.collisions import interaction, sample_distance
from .media.surroundings import vacuum
from .samples import Dimension, Samples
from .sharp_part import empty_query, is_scattering, is_uncached, query_at
from .small_lamps import left_to_photons

ROULETTE_DEPTH = 5  # as in Mitsuba's ``path``


@dataclass
class Arrival:
    """A ray of a specular chain, and the surface or collision that it found."""

    ray: mi.Ray3f
    hit: mi.PreliminaryIntersection3f
    medium: mi.MediumPtr
    bounces: mi.Int32  # of the chain before this ray, as far as they count towards the depth
    # For photons: the chain's relative index of refraction, and whether it left a straight line.
    eta: mi.Float
    deflected: mi.Bool
    roughly: mi.Bool  # whether a rough lobe was the first to deflect it

    @staticmethod
    def nowhere() -> Arrival:
        return Arrival(
            ray=dr.zeros(mi.Ray3f),
            hit=dr.zeros(mi.PreliminaryIntersection3f),
            medium=vacuum(),
            bounces=mi.Int32(0),
            eta=mi.Float(1),
            deflected=mi.Bool(False),
            roughly=mi.Bool(False),
        )


@dataclass
class Incident:
    """The radiance that arrives along a ray, as ``emission + weight * cache(query)``."""

    emission: mi.Spectrum
    weight: mi.Spectrum
    query: Query
    arrival: Arrival
    caustic: mi.Spectrum  # further emission, whose smooth part is in the photon map

    def found(self) -> mi.Bool:
        return dr.max(self.weight) > 0


# Is told of each ray of a chain up to the next surface, with its throughput and its samples.
SegmentObserver = Callable[[Arrival, "mi.Spectrum", Samples], None]


@dr.syntax
def specular_chain(
    context: SceneContext,
    bounce: Bounce,
    samples: Samples,
    active: mi.Bool,
    bounces_left: mi.Int32 | int = UNBOUNDED,
    observer: SegmentObserver | None = None,
) -> Incident:
    """Follow ``bounce`` through mirrors, glass and null BSDFs, and add up the emission on the way.

    A chain meets several vertices that the cache serves if materials mix delta and other lobes.
    Reservoir sampling keeps one, so that the network runs once, outside the loop, and can be
    differentiated. No vertex scatters once the chain has used its ``bounces_left``.
    """
    has_photons = context.features.small_lamp_area > 0
    lit_by_photons = bounce.from_surface | (bounce.mis & context.features.photons_in_media)

    bounce = dr.copy(bounce)
    active = mi.Bool(active)
    depth = mi.UInt32(0)
    bounces = mi.Int32(0)  # those that count towards ``bounces_left``
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)  # relative index of refraction
    deflected = mi.Bool(False)  # whether the chain has left a straight line
    roughly = mi.Bool(False)  # and that first at a rough lobe
    emission = mi.Spectrum(0)
    caustic = mi.Spectrum(0)  # the emission that photons carry instead

    kept_query = empty_query(context)  # the reservoir's vertex
    kept_arrival = Arrival.nowhere()
    kept_weight = mi.Spectrum(0)  # its throughput over its importance
    total_importance = mi.Float(0)

    while dr.hint(active, label="specular chain", exclude=[context, samples, observer]):
        # ------------------------------ Next vertex ------------------------------
        vertex_samples = samples.fork(depth)
        hit = context.scene.ray_intersect_preliminary(bounce.ray, False)
        if dr.hint(observer is not None, mode="scalar"):
            assert observer is not None
            segment = Arrival(bounce.ray, hit, bounce.medium, bounces, eta, deflected, roughly)
            observer(segment, throughput, vertex_samples)
        hit, passed = sample_distance(context, bounce.medium, bounce.ray, hit, vertex_samples)
        si = interaction(context, bounce.ray, hit)
        throughput *= passed

        # -------------------------------- Emission -------------------------------
        light = throughput * emitted(context, si, bounce)
        if dr.hint(has_photons, mode="scalar"):
            may_be_caustic = deflected & lit_by_photons & (dr.max(light) > 0)
            is_caustic = left_to_photons(context, si, may_be_caustic)
            caustic += light & is_caustic
            light &= ~is_caustic
        emission += light

        # --------------------------- Reservoir sampling --------------------------
        keep_sample, roulette_sample = vertex_samples.square(Dimension.ROULETTE)
        uncached = is_uncached(context, si)
        is_cached = is_scattering(context, si) & ~uncached & (bounces < bounces_left)
        importance = dr.select(is_cached, dr.max(throughput), 0)
        total_importance += importance
        keep = keep_sample * total_importance < importance
        chain_eta = eta if has_photons else kept_arrival.eta  # a constant costs the loop nothing
        arrival = Arrival(bounce.ray, hit, bounce.medium, bounces, chain_eta, deflected, roughly)
        kept_query = dr.select(keep, query_at(context, si, keep), kept_query)
        kept_arrival = dr.select(keep, arrival, kept_arrival)
        kept_weight = dr.select(keep, throughput / importance, kept_weight)

        # ------------------------------ BSDF sampling ----------------------------
        lobe_sample = vertex_samples.line(Dimension.LOBE)
        direction_sample = vertex_samples.square(Dimension.DIRECTION)
        bounce = specular_bounce(context, si, bounce, (lobe_sample, direction_sample), uncached)
        roughly |= ~deflected & bounce.is_rough() & (has_photons and context.features.traced_glass)
        deflected |= bounce.deflects(context) & has_photons
        throughput *= bounce.weight
        eta *= bounce.eta
        depth += 1
        bounces += cost_of(context, bounce)

        # ---------------------------- Russian roulette ---------------------------
        survival = survival_probability(throughput, eta, depth >= ROULETTE_DEPTH)
        # A faint reflection off a cached surface, such as that of plastic, is seldom worth a ray.
        survival *= dr.select(importance > 0, dr.minimum(2 * dr.max(bounce.weight), 1), 1)
        active = (dr.max(throughput) > 0) & (roulette_sample < survival) & (depth < MOST_BOUNCES)
        active &= bounces <= bounces_left
        throughput /= survival

    return Incident(
        emission=emission,
        weight=kept_weight * total_importance,
        query=kept_query,
        arrival=kept_arrival,
        caustic=caustic,
    )


def follow_specular_chain(
    context: SceneContext, bounce: Bounce, samples: Samples, active: mi.Bool
) -> Incident:
    """``specular_chain``, as the kernel that walks, targets, photons and validation share."""
    return shared_kernel(partial(specular_chain, context), bounce, samples, active)
