"""Notices a run that has gone wrong. The relative loss cannot: it stays flat regardless."""

from __future__ import annotations

import math

import drjit as dr

from neural_radiosity.nn.field import Weights

from .gradient import Statistics
from .survey import Survey

TOO_BRIGHT = 30.0
TOO_DARK = 0.01
SETTLING_STEPS = 200


def diagnosis(statistics: Statistics, survey: Survey, unit: float, step: int) -> str | None:
    """What is wrong with the radiance that this step saw, if anything."""
    if not math.isfinite(statistics.log_lhs):
        return "the cache's radiance is not finite"
    # A geometric mean never exceeds the arithmetic one, which the survey traced.
    ceiling = TOO_BRIGHT * max(1, survey.scattered[survey.scattered > 0].mean() / unit)
    if statistics.log_lhs > math.log1p(ceiling):
        return "the cache is far brighter than traced paths"
    if step > SETTLING_STEPS and statistics.log_lhs < TOO_DARK * statistics.log_rhs:
        return "the cache has gone black where light arrives"
    return None


def are_finite(weights: Weights) -> bool:
    return all(math.isfinite(dr.sum(value.array)[0]) for value in weights.values())
