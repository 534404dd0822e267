"""What changes from step to step of a run."""

from __future__ import annotations

from dataclasses import dataclass

from .settings import Settings

WARM_UP_STEPS = 20
FINAL_RATE = 0.02
WHITE_DAMPING = 0.3
DAMPED_UNTIL = 0.8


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


def restraints(settings: Settings, step: int, progress: float) -> Restraints:
    if not settings.restraints:
        return Restraints(target_limit=1e30, white_damping=0)
    return Restraints(
        target_limit=(4 + step / 50) / decay(progress),
        white_damping=WHITE_DAMPING * max(0, 1 - progress / DAMPED_UNTIL),
    )
