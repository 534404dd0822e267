"""Measures the network's error where a path has read it: multilevel Monte Carlo (Giles, 2008).

With C for the cache and T for one bounce, the true light is C + r + T r + T² r + ..., where
r = E + T C - C is the residual. Each term is smaller than the last, and gets fewer samples.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.rhs import RightHandSide, scatter_once, specular_chain
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Scatterer, render_guide
from neural_radiosity.transport.sharp_part import query_at
from neural_radiosity.transport.solution import Solution

from .lookups import Lookup, LookupReservoir


@dr.syntax
def estimate_residual(
    context: SceneContext,
    solution: Solution,
    lookups: LookupReservoir,
    samples: Samples,
    count: mi.UInt32,
) -> tuple[mi.Spectrum, LookupReservoir]:
    """The weighted residual of ``lookups``, and a lookup that stands for those that this makes.

    Each lane takes ``count`` bounces, with the members of its group from ``samples.index`` on.
    """
    lookup, active = lookups.chosen(), lookups.total > 0
    si = interaction(context, lookup.ray, lookup.hit, active)
    guide = render_guide(solution, si, query_at(context, si, active), active)
    scatterer = Scatterer(context, si, guide, medium=lookup.medium)
    weight = lookup.weight / mi.Float(count)
    taken, residual, onward = mi.UInt32(0), mi.Spectrum(0), LookupReservoir.empty()

    while dr.hint(
        active & (taken < count),
        label="residual",
        exclude=[context, solution, lookup, scatterer, samples, weight],
    ):
        here = Samples(samples.key, samples.index + taken, samples.stride)
        direct, bounce, bounced = scatter_once(scatterer, here, active)
        incident = specular_chain(context, bounce, here, bounced)
        cached = solution.radiance(incident.query, incident.found())
        light = RightHandSide(direct, bounce, incident).value(cached.total())
        error = weight * (light.smooth + (light.sharp & ~lookup.smooth_only) - lookup.radiance)
        residual += error & dr.all(dr.isfinite(error))

        lobes = bounce.weight - (bounce.sharp_weight & lookup.smooth_only)
        place = incident.arrival.ray, incident.arrival.hit, incident.arrival.medium
        reading = weight * lobes * incident.weight, cached.network.total(), mi.Bool(False)
        read = LookupReservoir.of(Lookup(*place, *reading), incident.query, solution.unit, bounced)
        onward = onward.merged(read, here.line(Dimension.LOOKUP))
        taken += 1

    return residual, onward
