"""One sample of the rendering equation's right-hand side, short of reading the cache."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.base.frozen import materialised, shared_kernel
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import Parts

from .context import SceneContext
from .media.collisions import interaction, sample_distance, vacuum
from .samples import Dimension, Samples
from .scatter import (
    MOST_BOUNCES,
    Bounce,
    Guide,
    Scatterer,
    emitted,
    specular_bounce,
    survival_probability,
)
from .sharp_part import is_scattering, is_uncached, query_at
from .small_lamps import left_to_photons

ROULETTE_DEPTH = 5  # as in Mitsuba's ``path``


@dataclass
class Arrival:
    """The last ray of a specular chain, and the surface or collision that it found."""

    ray: mi.Ray3f
    hit: mi.PreliminaryIntersection3f
    medium: mi.MediumPtr
    # For photons: the chain's relative index of refraction, and whether it left a straight line.
    eta: mi.Float
    deflected: mi.Bool

    @staticmethod
    def nowhere() -> Arrival:
        ray, hit = dr.zeros(mi.Ray3f), dr.zeros(mi.PreliminaryIntersection3f)
        return Arrival(ray, hit, vacuum(), mi.Float(1), mi.Bool(False))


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


@dataclass
class RightHandSide:
    """One term of Equation 4 in Cho and Cho (2024), plus next-event estimation:

    direct + (f cos / q) (E + L(x')), where x' is the next vertex that the cache serves.
    """

    direct: Parts
    bounce: Bounce
    incident: Incident

    def throughput(self) -> mi.Spectrum:
        """The factor on L(x')."""
        return self.bounce.weight * self.incident.weight

    def incident_radiance(self, cached: mi.Spectrum) -> mi.Spectrum:
        return self.incident.emission + self.incident.weight * cached

    def value(self, cached: mi.Spectrum) -> Parts:
        """The sample, given L(x') at ``incident.query``."""
        radiance, bounce = self.incident_radiance(cached), self.bounce
        smooth = self.direct.smooth + (bounce.weight - bounce.sharp_weight) * radiance
        sharp = self.direct.sharp + bounce.sharp_weight * (radiance + self.incident.caustic)
        return Parts(smooth, sharp)


@dataclass
class Vertices:
    """Surface points and collisions that scatter light."""

    si: mi.SurfaceInteraction3f
    medium: mi.MediumPtr  # through which each was reached
    active: mi.Bool
    guide: Guide | None


@dr.syntax
def specular_chain(
    context: SceneContext, bounce: Bounce, samples: Samples, active: mi.Bool
) -> Incident:
    """Follow a ray through mirrors, glass and null BSDFs to where the cache knows the radiance.

    A chain meets several such vertices if materials mix delta and other lobes. Reservoir sampling
    keeps one, so that the network runs once, outside the loop, and can be differentiated.
    """
    photons, from_surface = context.features.small_lamp_area > 0, bounce.from_surface
    bounce, active = dr.copy(bounce), mi.Bool(active)
    depth, throughput, eta, deflected = mi.UInt32(0), mi.Spectrum(1), mi.Float(1), mi.Bool(False)
    emission, caustic = mi.Spectrum(0), mi.Spectrum(0)
    # The reservoir: the kept vertex, its throughput over its importance, and all importance.
    query, arrival = Query.nowhere(context.own_field), Arrival.nowhere()
    weight, total = mi.Spectrum(0), mi.Float(0)

    while dr.hint(active, label="specular chain", exclude=[context, samples]):
        # ------------------------------ Next vertex ------------------------------
        here = samples.fork(depth)
        hit = context.scene.ray_intersect_preliminary(bounce.ray, False)
        hit, passed = sample_distance(context, bounce.medium, bounce.ray, hit, here)
        si = interaction(context, bounce.ray, hit)
        throughput *= passed

        # -------------------------------- Emission -------------------------------
        light = throughput * emitted(context, si, bounce)
        if dr.hint(photons, mode="scalar"):
            taken = left_to_photons(context, si, deflected & from_surface & (dr.max(light) > 0))
            caustic, light = caustic + (light & taken), light & ~taken
        emission += light

        # --------------------------- Reservoir sampling --------------------------
        choice, uncached = here.square(Dimension.ROULETTE), is_uncached(context, si)
        importance = dr.select(is_scattering(context, si) & ~uncached, dr.max(throughput), 0)
        total += importance
        keep = choice.x * total < importance
        query = dr.select(keep, query_at(context, si, keep), query)
        chain_eta = eta if photons else arrival.eta  # a constant costs the loop nothing
        reached = Arrival(bounce.ray, hit, bounce.medium, chain_eta, deflected)
        arrival = dr.select(keep, reached, arrival)
        weight = dr.select(keep, throughput / importance, weight)

        # ------------------------------ BSDF sampling ----------------------------
        sample = here.line(Dimension.LOBE), here.square(Dimension.DIRECTION)
        bounce = specular_bounce(context, si, bounce, sample, uncached)
        deflected |= ~(bounce.null & context.features.transparent_shadows) & photons
        throughput, eta, depth = throughput * bounce.weight, eta * bounce.eta, depth + 1

        # ---------------------------- Russian roulette ---------------------------
        survival = survival_probability(throughput, eta, depth >= ROULETTE_DEPTH)
        # A faint reflection off a cached surface, such as that of plastic, is seldom worth a ray.
        survival *= dr.select(importance > 0, dr.minimum(2 * dr.max(bounce.weight), 1), 1)
        active = (dr.max(throughput) > 0) & (choice.y < survival) & (depth < MOST_BOUNCES)
        throughput /= survival

    return Incident(emission, weight * total, query, arrival, caustic)


def follow_specular_chain(
    context: SceneContext, bounce: Bounce, samples: Samples, active: mi.Bool
) -> Incident:
    """``specular_chain``, as the kernel that walks, targets, photons and validation share."""
    return shared_kernel(partial(specular_chain, context), bounce, samples, active)


def scatter_once(
    scatterer: Scatterer, samples: Samples, active: mi.Bool
) -> tuple[Parts, Bounce, mi.Bool]:
    """An emitter sample, a bounce off non-delta lobes, and whether that carries any light."""
    direct = scatterer.direct_light(samples.square(Dimension.EMITTER), active)
    lobe = samples.square(Dimension.LOBE, ordered=True).x
    bounce = scatterer.bounce(lobe, samples.square(Dimension.DIRECTION), active)
    active = active & ~bounce.delta & (dr.max(bounce.weight) > 0)
    bounce.weight = bounce.weight & active
    return direct, bounce, active


def _scatter(
    context: SceneContext, vertices: Vertices, index: mi.UInt32, samples: Samples
) -> tuple[Parts, Bounce, mi.Bool]:
    at = take(vertices, index)
    return scatter_once(Scatterer(context, at.si, at.guide, medium=at.medium), samples, at.active)


def sample_rhs(
    context: SceneContext, vertices: Vertices, index: mi.UInt32, samples: Samples
) -> RightHandSide:
    """Sample the light that non-delta lobes scatter. A lane takes the vertex at its ``index``."""
    scatter = partial(_scatter, context, materialised(vertices))
    direct, bounce, active = shared_kernel(scatter, index, samples)
    return RightHandSide(direct, bounce, follow_specular_chain(context, bounce, samples, active))
