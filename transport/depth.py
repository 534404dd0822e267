"""Counts bounces as Mitsuba's integrators do, so that ``max_depth`` means the same here."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from .bounce import Bounce
from .context import SceneContext

UNBOUNDED = 2**30  # bounces that are left to a path without a ``max_depth``


def bounces_allowed(max_depth: int) -> int:
    """The bounces of a camera path. A ``max_depth`` of 1 allows none, and shows only emitters."""
    return UNBOUNDED if max_depth < 0 else min(max_depth - 1, UNBOUNDED)


def null_is_free(context: SceneContext) -> bool:
    """``path`` counts passing a null lobe as a bounce. ``volpath``, which media need, does not."""
    return context.features.media


def cost_of(context: SceneContext, bounce: Bounce) -> mi.Int32:
    """1 for a bounce that counts towards the depth, and else 0."""
    return dr.select(bounce.null & null_is_free(context), mi.Int32(0), mi.Int32(1))
