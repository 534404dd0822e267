"""The loss that trains the guide (Dong et al., 2023)."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import finite_part, grey, lanes, take
from neural_radiosity.transport.scatter import Guide
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.probes import DARKNESS, brightness

from .equation import RhsEstimate

# The light of sharp lobes counts this much less, since it depends on the viewing direction, which
# the guide does not know.
SHARP_DISCOUNT = 0.7
# A sample counts as at most this many times the cached radiance, so that a firefly cannot draw
# the whole guide towards itself.
WEIGHT_LIMIT = 100.0


def guide_loss(guide: Guide, solution: Solution, lhs: Any, rhs: RhsEstimate) -> mi.Float:
    """Has the gradient of the cross-entropy -∫ T log q, with T = f L_i cos / L.

    That gradient is -mean(T s ∇V / q²). q blends the guide V with the BSDF, so the guide learns
    what the BSDF misses.
    """
    bounce = rhs.samples.bounce
    per_point = dr.width(rhs.cached) // dr.width(lhs)
    point = lanes(dr.width(rhs.cached)) // per_point

    weight = bounce.weight - SHARP_DISCOUNT * bounce.sharp_weight
    scattered = finite_part(weight * rhs.samples.incident_radiance(rhs.cached))
    scattered = grey(solution.channels.relative(scattered, bounce.ray.wavelengths))
    cached = (brightness(lhs) + DARKNESS) * solution.unit
    target = dr.clip(scattered / take(cached, point), 0, WEIGHT_LIMIT)
    valid = ~bounce.delta & (bounce.pdf > 0) & dr.all(dr.isfinite(bounce.ray.d))
    directions = bounce.ray.d & valid
    dr.eval(target, directions)

    # A density integrates to 1, so a baseline cuts the gradient's noise and hardly moves its mean.
    baseline = (take(dr.block_sum(target, per_point), point) - target) / max(1, per_point - 1)
    weights = ((target - baseline) / bounce.pdf) & valid
    dr.eval(weights)
    return -guide.share / per_point * guide.mixture.weighted_sum(directions, weights)
