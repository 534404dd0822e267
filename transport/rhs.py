"""One sample of the rendering equation's right-hand side, short of reading the cache."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Parts

from .guiding import Guide
from .samples import Samples
from .scatter import Bounce, Scatterer, emitted, survival_probability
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


@dataclass
class RightHandSide:
    """A sample of scattered radiance that is linear in one value of the cache."""

    direct: Parts
    bounce: Bounce
    incidence: Incidence

    def reads_cache(self) -> mi.Bool:
        return dr.max(self.incidence.weight) > 0

    def incident(self, cached: mi.Spectrum) -> mi.Spectrum:
        """Radiance along the sampled bounce, given the cache's value at ``incidence.query``."""
        return self.incidence.emission + self.incidence.weight * cached

    def value(self, cached: mi.Spectrum) -> Parts:
        incident, bounce = self.incident(cached), self.bounce
        smooth = self.direct.smooth + (bounce.weight - bounce.sharp_weight) * incident
        return Parts(smooth, self.direct.sharp + bounce.sharp_weight * incident)


@dr.syntax
def follow_specular_chain(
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
    kept_tint = mi.Spectrum(0)
    candidates = mi.Float(0)

    while dr.hint(active, label="specular chain", exclude=[scene, split, samples]):
        si = scene.ray_intersect(bounce.ray)
        emission += throughput * emitted(scene, si, split, bounce)
        here = samples.fork(depth)
        choice = here.square(CHOICE)

        importance = dr.select(has_lobe(si, mi.BSDFFlags.Smooth), dr.max(throughput), 0)
        candidates += importance
        keep = choice.x * candidates < importance
        kept = dr.select(keep, describe(si, keep), kept)
        kept_tint = dr.select(keep, throughput / importance, kept_tint)

        active = has_lobe(si, mi.BSDFFlags.Delta)
        bounce = Scatterer(si, split).bounce(here.line(LOBE), here.square(DIRECTION), active)
        throughput *= bounce.weight
        eta *= bounce.eta
        depth += 1
        survival = dr.select(depth < ROULETTE_DEPTH, 1, survival_probability(throughput, eta))
        active &= bounce.delta & (dr.max(throughput) > 0) & (choice.y < survival)
        throughput /= survival

    return Incidence(emission, kept_tint * candidates, kept)


def sample_rhs(
    scene: mi.Scene,
    si: mi.SurfaceInteraction3f,
    split: Split,
    guide: Guide | None,
    samples: Samples,
    active: mi.Bool,
) -> RightHandSide:
    """Sample the light that the smooth lobes at ``si`` scatter towards ``si.wi``."""
    scatterer = Scatterer(si, split, guide)
    direct = scatterer.direct_light(scene, samples.square(EMITTER), active)
    bounce = scatterer.bounce(
        samples.square(LOBE, ordered=True).x, samples.square(DIRECTION), active
    )
    active = active & ~bounce.delta & (dr.max(bounce.weight) > 0)
    bounce.weight = bounce.weight & active
    return RightHandSide(
        direct, bounce, follow_specular_chain(scene, split, bounce, samples, active)
    )
