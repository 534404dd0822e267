"""What ``Trainer`` minimises, given the two sides of the equation."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey
from neural_radiosity.nn.model import Parts
from neural_radiosity.transport.guiding import Guide
from neural_radiosity.transport.lanes import take

from .estimate import Estimate
from .losses import Loss

# One firefly must not own the guide: its weight is capped at this many times the cached radiance.
GUIDE_WEIGHT_LIMIT = 100.0
# Added to the cached radiance, in typical units, wherever a limit is relative to it.
DARKNESS = 0.1
# The sharp part is noisy, and the default mode shows it only in reflections.
SHARP_WEIGHT = 0.15


def level(radiance: Any) -> mi.Float:
    """The mean over the colour channels, of both parts together."""
    return dr.maximum(grey(Parts.of(dr.detach(radiance)).total()), 0)


def residual_loss(loss: Loss, lhs: Any, buffers: list[Any], target_limit: mi.Float) -> mi.Float:
    """The loss of each part, with the other part held equal on both sides."""
    ceiling = target_limit * (level(lhs) + DARKNESS)
    targets = [rhs * dr.minimum(1, ceiling / level(rhs)) for rhs in buffers]
    held, sides = Parts.of(dr.detach(lhs)), [Parts.of(side) for side in (lhs, *targets)]
    smooth = loss(*(side.smooth + held.sharp for side in sides))
    sharp = loss(*(side.sharp + held.smooth for side in sides))
    return smooth + SHARP_WEIGHT * sharp


def guide_loss(guide: Guide, estimate: Estimate, lhs: Any, unit: mi.Float) -> mi.Float:
    """Has the gradient of the cross-entropy between the light and the density that was sampled.

    That density blends the guide with the BSDF, so the guide learns what the BSDF misses.
    """
    lanes = dr.width(estimate.contributions)
    each = lanes // dr.width(lhs)
    point = dr.arange(mi.UInt32, lanes) // each
    brightness = (level(lhs) + DARKNESS) * unit
    light = dr.clip(estimate.contributions / take(brightness, point), 0, GUIDE_WEIGHT_LIMIT)
    dr.eval(light)
    # A density integrates to 1, so a baseline cuts the gradient's noise and hardly moves its mean.
    others = (take(dr.block_sum(light, each), point) - light) / max(1, each - 1)
    weights = ((light - others) / estimate.densities) & (estimate.densities > 0)
    dr.eval(weights)
    return -guide.share / each * guide.mixture.weighted_sum(estimate.directions, weights)
