"""Moves values between training points and their incident samples."""

from __future__ import annotations

import dataclasses
from typing import Any

import drjit as dr
import mitsuba as mi

from .samples import Samples


def take(values: Any, index: mi.UInt32) -> Any:
    """Gather from each array of a tree of dataclasses and lists."""
    if values is None:
        return None
    if isinstance(values, list):
        return [take(value, index) for value in values]
    if dataclasses.is_dataclass(values):
        kind: Any = type(values)
        return kind(*take(list(vars(values).values()), index))
    return dr.gather(type(values), values, index)


def draw(
    weights: mi.Float, points: int, per_point: int, seed: mi.UInt32
) -> tuple[mi.UInt32, mi.Float]:
    """One sample of each point, drawn in proportion to ``weights``, and the sum of those."""
    point = dr.arange(mi.UInt32, points)
    samples, first = Samples.grouped(seed, point), point * per_point
    total, chosen = mi.Float(0), first
    for offset in range(per_point):
        weight = dr.maximum(take(weights, first + offset), 0)
        total = total + weight
        chosen = dr.select(samples.shared(offset) * total < weight, first + offset, chosen)
    return chosen, total
