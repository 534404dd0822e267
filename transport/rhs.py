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
from .lanes import take
from .samples import Samples
from .scatter import Bounce, Scatterer, delta_bounce, emitted, survival_probability
from .split import Split
from .surface import describe, has_lobe

EMITTER, DIRECTION, LOBE, CHOICE = range(4)
ROULETTE_DEPTH = 5


@dataclass
class Incidence:
    """Radiance along a ray, as ``emission + weight * cache(query)``."""

    emission: mi.Spectrum
    weight: mi.Spectrum
    query: Query
    ray: mi.Ray3f  # the last one of the chain, and its hit, which the query describes
    hit: mi.PreliminaryIntersection3f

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
        return Parts(smooth, self.direct.sharp + bounce.sharp_weight * incident)


@dr.syntax
def _follow_specular_chain(
    scene: mi.Scene, split: Split, bounce: Bounce, samples: Samples, active: mi.Bool
) -> Incidence:
    """Follow a ray through mirrors, glass and cut-outs to where the cache knows the radiance.

    A chain meets several such places if materials mix delta and smooth lobes. Reservoir sampling
    keeps one, so that the network runs once per sample, outside the loop, and can be
    differentiated.
    """
    bounce = dr.copy(bounce)
    active = mi.Bool(active)
    depth = mi.UInt32(0)
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)
    emission = mi.Spectrum(0)
    kept = Query.nowhere()
    kept_ray, kept_hit = dr.zeros(mi.Ray3f), dr.zeros(mi.PreliminaryIntersection3f)
    kept_tint = mi.Spectrum(0)
    candidates = mi.Float(0)

    while dr.hint(active, label="specular chain", exclude=[scene, split, samples]):
        hit = scene.ray_intersect_preliminary(bounce.ray, False)
        si = hit.compute_surface_interaction(bounce.ray)
        emission += throughput * emitted(scene, si, split, bounce)
        here = samples.fork(depth)
        choice = here.square(CHOICE)

        importance = dr.select(has_lobe(si, mi.BSDFFlags.Smooth), dr.max(throughput), 0)
        candidates += importance
        keep = choice.x * candidates < importance
        kept = dr.select(keep, describe(si, keep), kept)
        kept_ray, kept_hit = dr.select(keep, (bounce.ray, hit), (kept_ray, kept_hit))
        kept_tint = dr.select(keep, throughput / importance, kept_tint)

        active = has_lobe(si, mi.BSDFFlags.Delta)
        bounce = delta_bounce(si, here.line(LOBE), here.square(DIRECTION), active)
        throughput *= bounce.weight
        eta *= bounce.eta
        depth += 1
        survival = dr.select(depth < ROULETTE_DEPTH, 1, survival_probability(throughput, eta))
        # A faint reflection off a cached surface, such as that of plastic, is seldom worth a ray.
        survival *= dr.select(importance > 0, dr.minimum(2 * dr.max(bounce.weight), 1), 1)
        active &= bounce.delta & (dr.max(throughput) > 0) & (choice.y < survival)
        throughput /= survival

    return Incidence(emission, kept_tint * candidates, kept, kept_ray, kept_hit)


def follow_specular_chain(
    scene: mi.Scene, split: Split, bounce: Bounce, samples: Samples, active: mi.Bool
) -> Incidence:
    """What ``bounce`` finds. Walks, right-hand sides and the survey share this one kernel."""
    return own_kernel(partial(_follow_specular_chain, scene, split), bounce, samples, active)


def _scatter(
    scene: mi.Scene,
    split: Split,
    sites: tuple[mi.SurfaceInteraction3f, mi.Bool, Guide | None],
    site: mi.UInt32,
    samples: Samples,
) -> tuple[Parts, Bounce, mi.Bool]:
    si, active, guide = take(list(sites), site)
    scatterer = Scatterer(si, split, guide)
    direct = scatterer.direct_light(scene, samples.square(EMITTER), active)
    bounce = scatterer.bounce(
        samples.square(LOBE, ordered=True).x, samples.square(DIRECTION), active
    )
    active = active & ~bounce.delta & (dr.max(bounce.weight) > 0)
    bounce.weight = bounce.weight & active
    return direct, bounce, active


def sample_rhs(
    scene: mi.Scene,
    split: Split,
    sites: tuple[mi.SurfaceInteraction3f, mi.Bool, Guide | None],
    site: mi.UInt32,
    samples: Samples,
) -> RightHandSide:
    """Sample the light that smooth lobes scatter. Each lane takes its ``site`` of the ``sites``.

    Those are surfaces, whether each is in use, and their guide.
    """
    sites = materialised(sites)
    direct, bounce, active = own_kernel(partial(_scatter, scene, split, sites), site, samples)
    incidence = follow_specular_chain(scene, split, bounce, samples, active)
    return RightHandSide(direct, bounce, incidence)
