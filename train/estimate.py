"""The right-hand side at a batch of points, as the mean of a few samples each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey
from neural_radiosity.nn.field import Evaluation
from neural_radiosity.nn.model import Model, Parts
from neural_radiosity.transport.guiding import Guide
from neural_radiosity.transport.lanes import take
from neural_radiosity.transport.rhs import Incidence, sample_rhs
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.split import Split

from .points import Points
from .survey import idle_guide

# Beyond this width, matrix products beat a network fused into one kernel.
WIDEST_FUSED = 64
# The guide knows no viewing direction, on which sharp lobes depend.
SHARP_DISCOUNT = 0.7


@dataclass
class Estimate:
    """Right-hand sides of a batch, and the single samples that steer the guide and the walks."""

    buffers: list[Any]  # independent estimates, as ``Model.rows``
    directions: mi.Vector3f
    densities: mi.Float  # with which they were drawn; zero off delta lobes
    contributions: mi.Float  # as far as the guide should follow them
    from_cache: mi.Float  # the light that each sample read from the cache
    dropped: mi.Float  # non-finite samples


def fuses(attached: bool, width: int) -> bool:
    """Whether the network runs as one kernel, which cannot be differentiated."""
    return not attached and width <= WIDEST_FUSED


def _one_collision_deeper(
    scene: mi.Scene, model: Model, incidence: Incidence, samples: Samples
) -> Incidence:
    """Trace on from collisions, instead of reading the cache there.

    In a dense medium one collision moves light a tiny way, and a tiny error of the network at each
    would add up to a large one.
    """
    points = Points.found_by(model, incidence, samples.key)
    points.active &= dr.all(incidence.query.facing == 0)
    lane, sites = dr.arange(mi.UInt32, dr.width(incidence)), points.sites(idle_guide(model))
    rhs = sample_rhs(scene, Split.of(model), sites, lane, samples)
    deeper = replace(
        rhs.incidence,
        emission=incidence.emission + incidence.weight * rhs.value(mi.Spectrum(0)).total(),
        weight=incidence.weight * rhs.bounce.weight * rhs.incidence.weight,
        focused=incidence.focused,
    )
    return dr.select(points.active, deeper, incidence)


def estimate_rhs(
    scene: mi.Scene,
    model: Model,
    points: Points,
    per_point: int,
    buffers: int,
    attached: bool,
    batched: Evaluation,
    guide: Guide | None,
    white_damping: mi.Float | float,
    depth: int,
) -> Estimate:
    """Equation 4, with emitter sampling."""
    count, per_buffer = dr.width(points.si), per_point // buffers
    lane = dr.arange(mi.UInt32, count * per_point)
    with dr.suspend_grad():
        samples = Samples.grouped(points.seed, lane, per_buffer)
        rhs = sample_rhs(scene, Split.of(model), points.sites(guide), lane // per_point, samples)
        for level in range(1, depth):
            rhs.incidence = _one_collision_deeper(
                scene, model, rhs.incidence, samples.fork(~level % 2**32)
            )
        on_surface = dr.any(rhs.incidence.query.facing != 0)
        whiteness = dr.clip(10 * rhs.incidence.query.albedo - 9, 0, 1) & on_surface
        rhs.incidence.weight *= 1 - white_damping * whiteness

    query, found = rhs.incidence.query, rhs.incidence.found()
    with dr.suspend_grad(when=not attached):
        fused = fuses(attached, model.architecture.width)
        cached = (
            model.lookup(query, found) if fused else model.radiance(query, found, batched)
        ).total() + model.bounced_caustics(query, found)

    finite = dr.all(dr.isfinite(rhs.value(dr.detach(cached)).total()))
    rhs.bounce.weight &= finite
    rhs.bounce.sharp_weight &= finite
    rhs.incidence.weight &= finite
    value = rhs.value(cached)
    columns = [value.smooth & finite, value.sharp & finite, dr.select(finite, 1.0, 0.0)]
    bounce = rhs.bounce
    to_guide = (bounce.weight - SHARP_DISCOUNT * bounce.sharp_weight) * rhs.incident(cached)
    contributions, from_cache = (
        dr.detach(grey(light)) & finite
        for light in (to_guide, bounce.weight * rhs.incidence.weight * cached)
    )
    densities = bounce.pdf & (~bounce.delta & dr.all(dr.isfinite(bounce.ray.d)))
    directions = bounce.ray.d & (densities > 0)
    dr.eval(columns, directions, densities, contributions, from_cache)

    smooth, sharp, kept = (dr.block_sum(column, per_buffer) for column in columns)
    means = Parts(smooth / dr.maximum(kept, 1), sharp / dr.maximum(kept, 1))
    first = dr.arange(mi.UInt32, count) * buffers
    halves = [means] if buffers == 1 else [take(means, first + i) for i in range(buffers)]
    rows = [model.rows(half) for half in halves]
    return Estimate(rows, directions, densities, contributions, from_cache, per_buffer - kept)
