"""What ``Trainer`` minimises, given the two sides of the equation."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.nn.model import Parts
from neural_radiosity.transport.lanes import draw, take

from .estimate import Estimate
from .losses import Loss

# One firefly must not own the guide: its weight is capped at this many times the cached radiance.
GUIDE_WEIGHT_LIMIT = 20.0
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


def guide_loss(
    guide: Mixture, estimate: Estimate, lhs: Any, unit: mi.Float, seed: mi.UInt32
) -> mi.Float:
    """Cross-entropy of the guide, on one sample per point drawn by its contribution."""
    points = dr.width(lhs)
    per_point = dr.width(estimate.contributions) // points
    chosen, total = draw(estimate.contributions, points, per_point, seed)
    brightness = (level(lhs) + DARKNESS) * unit
    weight = dr.minimum(total / (per_point * brightness), GUIDE_WEIGHT_LIMIT)
    direction = take(estimate.directions, chosen) & (total > 0)
    return -weight * dr.log(guide.pdf(direction) + 1e-5)
