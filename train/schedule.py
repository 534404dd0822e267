"""What changes from step to step of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from .settings import Settings

WARM_UP_STEPS = 20  # in which Adam's moments settle
FINAL_RATE = 0.02  # of the peak
WHITE_DAMPING, DAMPED_UNTIL = 0.3, 0.8  # at the start, and the progress at which it is gone
FIRST_TARGET_LIMIT, STEPS_PER_TARGET_LIMIT = 4, 50  # it rises by 1 in so many steps
# Walks are aimed early, since details take the most points, and then seldom, since it costs rays.
EARLY_AIMS, AIMING_STEPS = (50, 160), 400
FIRST_GAIN_RATE, LAST_GAIN_RATE, GAIN_STEPS = 0.1, 0.03, 120  # see ``gain_rate``


@dataclass
class Restraints:
    """Two biases that steady the start of a run, and that have faded by its end."""

    # A target may be this many times the cache's value. At first, brightly lit places are off by
    # orders of magnitude, and their gradients would drown all others.
    target_limit: float
    # The share of light that pure white absorbs. In a white cavity, such as the inside of a sofa,
    # any radiance nearly solves the equation, and whatever leaks in would stay.
    white_damping: float

    def opaque(self) -> Restraints:
        """As Dr.Jit variables, so that new values need no new recording."""
        return Restraints(*(dr.opaque(mi.Float, value) for value in vars(self).values()))


def decay(progress: float) -> float:
    return max(FINAL_RATE, 1 - progress)


def learning_rate(settings: Settings, step: int, progress: float) -> float:
    if settings.schedule == "stepped":
        return settings.learning_rate * settings.decay_factor ** (step // settings.decay_every)
    return settings.learning_rate * min(1, (step + 1) / WARM_UP_STEPS) * decay(progress)


def gain_rate(step: int) -> float:
    """The overall gain's rate never decays to zero, so that the final brightness is right.

    At its first rate, it can oscillate against the network in a room that is lit indirectly.
    """
    return max(LAST_GAIN_RATE, FIRST_GAIN_RATE * GAIN_STEPS / max(step, GAIN_STEPS))


def restraints(settings: Settings, step: int, progress: float) -> Restraints:
    if not settings.restraints:
        return Restraints(target_limit=1e30, white_damping=0)
    return Restraints(
        target_limit=(FIRST_TARGET_LIMIT + step / STEPS_PER_TARGET_LIMIT) / decay(progress),
        white_damping=WHITE_DAMPING * max(0, 1 - progress / DAMPED_UNTIL),
    )


@dataclass
class Stage:
    """How one step is taken."""

    learning_rate: float
    gain_rate: float
    blend: float  # the weight of the step's result in the running average
    restraints: Restraints
    guided: bool
    learning: list[str]  # the networks that it updates


def at(settings: Settings, step: int, progress: float) -> Stage:
    guided = settings.guiding and step >= settings.guide_start
    guide_learns = guided and step < (settings.guide_stop or math.inf)
    return Stage(
        learning_rate(settings, step, progress),
        gain_rate(step),
        1 / max(1, settings.averaging * step),
        restraints(settings, step, progress),
        guided,
        ["radiance", "guide"] if guide_learns else ["radiance"],
    )


def aims_walks(steps: int) -> bool:
    return steps in EARLY_AIMS or steps % AIMING_STEPS == 0
