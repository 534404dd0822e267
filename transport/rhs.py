"""One sample of the rendering equation's right-hand side, short of reading the cache."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.replay import materialised, own_kernel
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Parts

from .guiding import Guide
from .lamps import left_to_photons
from .lanes import take
from .media import fly, interaction, vacuum
from .samples import Samples
from .scatter import Bounce, Scatterer, emitted, specular_bounce, survival_probability
from .split import Split

EMITTER, DIRECTION, LOBE, CHOICE = range(4)
ROULETTE_DEPTH = 5


@dataclass
class Arrival:
    """The last ray of a chain, and the surface or collision that it found."""

    ray: mi.Ray3f
    hit: mi.PreliminaryIntersection3f
    medium: mi.MediumPtr
    # For photons: the chain's relative index of refraction, and whether it left a straight line.
    eta: mi.Float
    bent: mi.Bool

    @staticmethod
    def nowhere() -> Arrival:
        ray, hit = dr.zeros(mi.Ray3f), dr.zeros(mi.PreliminaryIntersection3f)
        return Arrival(ray, hit, vacuum(), mi.Float(1), mi.Bool(False))


@dataclass
class Incidence:
    """Radiance along a ray, as ``emission + weight * cache(query)``."""

    emission: mi.Spectrum
    weight: mi.Spectrum
    query: Query
    arrival: Arrival
    focused: mi.Spectrum  # further emission, which photons have brought to the smooth part

    def found(self) -> mi.Bool:
        return dr.max(self.weight) > 0


@dataclass
class RightHandSide:
    """A sample of scattered radiance that is linear in one value of the cache."""

    direct: Parts
    bounce: Bounce
    incidence: Incidence

    def incident(self, cached: mi.Spectrum) -> mi.Spectrum:
        """Radiance along the sampled bounce, given the cache's value at ``incidence.query``."""
        return self.incidence.emission + self.incidence.weight * cached

    def value(self, cached: mi.Spectrum) -> Parts:
        incident, bounce = self.incident(cached), self.bounce
        smooth = self.direct.smooth + (bounce.weight - bounce.sharp_weight) * incident
        sharp = self.direct.sharp + bounce.sharp_weight * (incident + self.incidence.focused)
        return Parts(smooth, sharp)


@dataclass
class Sites:
    """Surfaces and collisions that scatter light."""

    si: mi.SurfaceInteraction3f
    medium: mi.MediumPtr  # through which each was reached
    active: mi.Bool
    guide: Guide | None


@dr.syntax
def specular_chain(
    scene: mi.Scene, split: Split, bounce: Bounce, samples: Samples, active: mi.Bool
) -> Incidence:
    """Follow a ray through mirrors, glass and cut-outs to where the cache knows the radiance.

    A chain meets several such places if materials mix delta and smooth lobes. Reservoir sampling
    keeps one, so that the network runs once per sample, outside the loop, and can be
    differentiated.
    """
    photons = split.handling.small_lamp_area > 0
    from_surface = dr.any(bounce.origin.n != 0)
    bounce = dr.copy(bounce)
    active = mi.Bool(active)
    depth = mi.UInt32(0)
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)
    bent = mi.Bool(False)
    emission = mi.Spectrum(0)
    focused = mi.Spectrum(0)
    kept = Query.nowhere()
    arrival = Arrival.nowhere()
    kept_tint = mi.Spectrum(0)
    candidates = mi.Float(0)

    while dr.hint(active, label="specular chain", exclude=[scene, split, samples]):
        here = samples.fork(depth)
        hit = scene.ray_intersect_preliminary(bounce.ray, False)
        hit, passed = fly(split, bounce.medium, bounce.ray, hit, here)
        si = interaction(split, bounce.ray, hit)
        throughput *= passed
        light = throughput * emitted(scene, si, split, bounce)
        if dr.hint(photons, mode="scalar"):
            taken = left_to_photons(scene, split, si, bent & from_surface & (dr.max(light) > 0))
            focused, light = focused + (light & taken), light & ~taken
        emission += light

        choice, uncached = here.square(CHOICE), split.is_uncached(si)
        importance = dr.select(split.scatters(si) & ~uncached, dr.max(throughput), 0)
        candidates += importance
        keep = choice.x * candidates < importance
        kept = dr.select(keep, split.query(si, keep), kept)
        reached = Arrival(bounce.ray, hit, bounce.medium, eta if photons else arrival.eta, bent)
        arrival = dr.select(keep, reached, arrival)
        kept_tint = dr.select(keep, throughput / importance, kept_tint)

        bounce = specular_bounce(
            split, si, bounce, here.line(LOBE), here.square(DIRECTION), uncached
        )
        bent |= ~(bounce.null & split.handling.clear_shadows) & photons
        throughput *= bounce.weight
        eta *= bounce.eta
        depth += 1
        survival = dr.select(depth < ROULETTE_DEPTH, 1, survival_probability(throughput, eta))
        # A faint reflection off a cached surface, such as that of plastic, is seldom worth a ray.
        survival *= dr.select(importance > 0, dr.minimum(2 * dr.max(bounce.weight), 1), 1)
        active = (dr.max(throughput) > 0) & (choice.y < survival)
        throughput /= survival

    return Incidence(emission, kept_tint * candidates, kept, arrival, focused)


def follow_specular_chain(
    scene: mi.Scene, split: Split, bounce: Bounce, samples: Samples, active: mi.Bool
) -> Incidence:
    """What ``bounce`` finds. Walks, right-hand sides, photons and the survey share this kernel."""
    return own_kernel(partial(specular_chain, scene, split), bounce, samples, active)


def _scatter(
    scene: mi.Scene, split: Split, sites: Sites, site: mi.UInt32, samples: Samples
) -> tuple[Parts, Bounce, mi.Bool]:
    sites = take(sites, site)
    scatterer, active = Scatterer(sites.si, split, sites.guide, medium=sites.medium), sites.active
    direct = scatterer.direct_light(scene, samples.square(EMITTER), active)
    bounce = scatterer.bounce(
        samples.square(LOBE, ordered=True).x, samples.square(DIRECTION), active
    )
    active = active & ~bounce.delta & (dr.max(bounce.weight) > 0)
    bounce.weight = bounce.weight & active
    return direct, bounce, active


def sample_rhs(
    scene: mi.Scene, split: Split, sites: Sites, site: mi.UInt32, samples: Samples
) -> RightHandSide:
    """Sample the light that smooth lobes scatter. Each lane takes its ``site`` of the ``sites``."""
    sites = materialised(sites)
    direct, bounce, active = own_kernel(partial(_scatter, scene, split, sites), site, samples)
    incidence = follow_specular_chain(scene, split, bounce, samples, active)
    return RightHandSide(direct, bounce, incidence)
