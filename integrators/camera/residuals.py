"""Measures the network's error where a path has read it: multilevel Monte Carlo (Giles, 2008).

With C for the cache and T for one bounce, the true light is C + r + T r + T² r + ..., where
r = E + T C - C is the residual. Each term is smaller than the last, and gets fewer samples.

Under a ``max_depth``, a bounce reads no cache beyond that depth. The last term's residual then
subtracts all the light that the cache holds of longer paths.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.rhs import RightHandSide, scatter_once
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Scatterer, render_guide
from neural_radiosity.transport.sharp_part import query_at
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import specular_chain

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
    lookup = lookups.chosen()
    active = lookups.total > 0
    si = interaction(context, lookup.ray, lookup.hit, active)
    guide = render_guide(solution, si, query_at(context, si, active), active)
    scatterer = Scatterer(
        context, si, guide, medium=lookup.medium, bounces_left=lookup.bounces_left
    )
    weight = lookup.weight / mi.Float(count)

    taken = mi.UInt32(0)
    residual = mi.Spectrum(0)
    onward = LookupReservoir.empty()  # where the bounces read the network

    while dr.hint(
        active & (taken < count),
        label="residual",
        exclude=[context, solution, lookup, scatterer, samples, weight],
    ):
        member = Samples(samples.key, samples.index + taken, samples.stride)
        direct, bounce, bounced = scatter_once(scatterer, member, active)
        incident = specular_chain(context, bounce, member, bounced, lookup.bounces_left - 1)
        bounces_left = lookup.bounces_left - 1 - incident.arrival.bounces
        cached = solution.radiance(incident.query, incident.found(), bounces_left)
        light = RightHandSide(direct, bounce, incident).value(cached.total())
        error = weight * (light.smooth + (light.sharp & ~lookup.smooth_only) - lookup.radiance)
        residual += error & dr.all(dr.isfinite(error))

        lobes = bounce.weight - (bounce.sharp_weight & lookup.smooth_only)
        next_lookup = Lookup(
            ray=incident.arrival.ray,
            hit=incident.arrival.hit,
            medium=incident.arrival.medium,
            weight=weight * lobes * incident.weight,
            radiance=cached.network.total(),
            smooth_only=mi.Bool(False),
            bounces_left=bounces_left,
        )
        read = LookupReservoir.of(next_lookup, incident.query, solution.unit, bounced)
        onward = onward.merged(read, member.line(Dimension.LOOKUP))
        taken += 1

    return residual, onward
