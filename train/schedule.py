"""What changes from step to step of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .aids import Restraints
from .settings import Settings

WARM_UP_STEPS = 20  # in which Adam's moments settle
FINAL_RATE = 0.02  # of the peak
# at the start, and the progress at which it is gone
WHITE_DAMPING = 0.3
DAMPED_UNTIL = 0.8
# it rises by 1 in so many steps
FIRST_TARGET_LIMIT = 4
STEPS_PER_TARGET_LIMIT = 50
# Walks are aimed early, since details take the most points, and then seldom, since it costs rays.
EARLY_AIMS = (50, 160)
AIMING_STEPS = 400
# see ``gain_rate``
FIRST_GAIN_RATE = 0.1
LAST_GAIN_RATE = 0.03
GAIN_STEPS = 120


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
        learning_rate=learning_rate(settings, step, progress),
        gain_rate=gain_rate(step),
        blend=1 / max(1, settings.averaging * step),
        restraints=restraints(settings, step, progress),
        guided=guided,
        learning=["radiance", "guide"] if guide_learns else ["radiance"],
    )


def aims_walks(steps: int) -> bool:
    return steps in EARLY_AIMS or steps % AIMING_STEPS == 0
