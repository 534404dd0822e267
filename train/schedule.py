"""What changes from step to step of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .settings import Settings

WARM_UP_STEPS = 20
FINAL_RATE = 0.02
WHITE_DAMPING = 0.3
DAMPED_UNTIL = 0.8
# Walks are aimed early, since details take the most points, and then seldom, since it costs rays.
EARLY_AIMS, AIMING_STEPS = (50, 160), 400
FIRST_GAIN_RATE, LAST_GAIN_RATE = 0.1, 0.03
GAIN_STEPS = 120


@dataclass
class Restraints:
    """Two biases that steady the start of a run, and that have faded by its end."""

    # A target may be this many times the cache's value. At first, brightly lit places are off by
    # orders of magnitude, and their gradients would drown all others.
    target_limit: float
    # The share of light that pure white absorbs. In a white cavity, such as the inside of a sofa,
    # any radiance nearly solves the equation, and whatever leaks in would stay.
    white_damping: float


def decay(progress: float) -> float:
    return max(FINAL_RATE, 1 - progress)


def learning_rate(settings: Settings, step: int, progress: float) -> float:
    if settings.schedule == "stepped":
        return settings.learning_rate * settings.decay_factor ** (step // settings.decay_every)
    return settings.learning_rate * min(1, (step + 1) / WARM_UP_STEPS) * decay(progress)


def gain_rate(step: int) -> float:
    """The overall gain keeps a rate to the end, so that it has the last word on brightness.

    At its first rate, it can swing against the network in a room that is lit indirectly.
    """
    return max(LAST_GAIN_RATE, FIRST_GAIN_RATE * GAIN_STEPS / max(step, GAIN_STEPS))


def restraints(settings: Settings, step: int, progress: float) -> Restraints:
    if not settings.restraints:
        return Restraints(target_limit=1e30, white_damping=0)
    return Restraints(
        target_limit=(4 + step / 50) / decay(progress),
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
    aims_walks: bool


def at(settings: Settings, step: int, progress: float) -> Stage:
    guided = settings.guiding and step >= settings.guide_start
    guide_learns = guided and step < (settings.guide_stop or math.inf)
    aims = settings.points == "walks" and settings.detail_share > 0
    return Stage(
        learning_rate(settings, step, progress),
        gain_rate(step),
        1 / max(1, settings.averaging * step),
        restraints(settings, step, progress),
        guided,
        ["radiance", "guide"] if guide_learns else ["radiance"],
        aims and step > 0 and (step in EARLY_AIMS or step % AIMING_STEPS == 0),
    )
