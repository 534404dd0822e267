"""All that a step adds to the paper's algorithm. docs/method.md says what each is worth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part, grey, map_arrays, own_copy
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import Parts, channel_gain
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.points import Points
from neural_radiosity.transport.walks.probes import DARKNESS, brightness

from .equation import Radiance, RhsEstimate
from .losses import Loss
from .sampling.sampler import PointSampler

NEARLY_WHITE = 0.9  # the albedo from which white damping sets in
SHARP_WEIGHT = 0.15
BRIGHT_POOL = 8.0  # in typical units; the gradient of the sharp part is doubled at this radiance
FAINTEST_CHANNEL = 0.1  # over the mean channel; a fainter one is weighted as this one is


@dataclass
class Restraints:
    """Biases that steady the start of a run, and that have faded by its end."""

    target_limit: float
    white_damping: float

    def opaque(self) -> Restraints:
        """As Dr.Jit variables, so that new values need no new recording."""
        return map_arrays(lambda value: dr.opaque(mi.Float, value), self)


def limit_targets(lhs: Any, buffers: list[Any], restraints: Restraints) -> list[Any]:
    """The right-hand sides, each at most ``target_limit`` times the cache's value.

    At first, brightly lit places are off by orders of magnitude, and their gradients would drown
    all others.
    """
    ceiling = restraints.target_limit * (brightness(lhs) + DARKNESS)
    return [rhs * dr.minimum(1, ceiling / brightness(rhs)) for rhs in buffers]


def damp_white(radiance: Radiance, restraints: Restraints) -> Radiance:
    """``radiance``, less a share on nearly white surfaces.

    In a white cavity, such as the inside of a sofa, any radiance nearly solves the equation, and
    whatever leaks in would stay.
    """

    def damped(query: Query, active: mi.Bool) -> mi.Spectrum:
        whiteness = dr.clip((query.albedo - NEARLY_WHITE) / (1 - NEARLY_WHITE), 0, 1)
        absorbed = restraints.white_damping * (whiteness & ~query.in_medium)
        return radiance(query, active) * (1 - absorbed)

    return damped


def follow_light(
    context: SceneContext, sampler: PointSampler, points: Points, rhs: RhsEstimate
) -> None:
    """Send some walks along one of their point's samples, drawn by the cached light it brought.

    A relative loss neglects small, bright places, such as a lamp's reflection in a floor. Unless
    they get points in proportion to the light that they pass on, the whole room is wrong.
    """
    ray = rhs.samples.bounce.ray
    light = finite_part(rhs.samples.throughput() * rhs.cached)
    light = grey(context.channels.relative(light, ray.wavelengths))
    sampler.follow_light(context, points, ray.d, light)


def boost_bright_pools(solution: Solution, points: Points, lhs: Any) -> Any:
    """``lhs``, with a larger gradient where the direct light of small lamps is bright.

    A spot's pool may light the whole room, and be hundreds of times as bright. A relative loss
    gives it too weak a gradient to get there. The gain is left out, since all points share it.
    """
    # In a medium that scatters, the sharp part also holds the noisy forward peak.
    if not solution.architecture.traces_lights() or solution.features.scattering_media:
        return lhs
    gain = channel_gain(solution.weights, solution.channels, points.query.wavelengths)
    parts = Parts.of(lhs)
    without_gain = parts.sharp * dr.detach(gain) / gain
    factor = dr.maximum(grey(dr.detach(without_gain)), 0) / BRIGHT_POOL
    boost = factor * (without_gain - dr.detach(without_gain))
    return type(lhs)([*parts.smooth, *(parts.sharp + boost)])


def channel_balance(colour: np.ndarray) -> mi.Float:
    """Factors that turn ``colour`` white. Otherwise, the loss would neglect a faint channel."""
    return own_copy(1 / np.maximum(colour / colour.mean(), FAINTEST_CHANNEL))


def balance_channels(solution: Solution, points: Points, balance: mi.Float, side: Any) -> Any:
    """Both parts of one side of the equation, times the factors of ``channel_balance``."""
    factors = solution.channels.gain(balance, points.query.wavelengths)
    return side * type(side)([*factors, *factors])


def loss_by_part(loss: Loss, lhs: Any, targets: list[Any]) -> mi.Float:
    """The loss of each part, with the other part held equal on both sides."""
    held = Parts.of(dr.detach(lhs))
    sides = [Parts.of(side) for side in (lhs, *targets)]
    smooth = loss(*(side.smooth + held.sharp for side in sides))
    sharp = loss(*(side.sharp + held.smooth for side in sides))
    return smooth + SHARP_WEIGHT * sharp
