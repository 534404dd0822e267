"""Skips work that no lane of a SIMD packet needs. A mask alone would not save its time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import drjit as dr
import mitsuba as mi

T = TypeVar("T")


def where(active: mi.Bool, compute: Callable[[], T], otherwise: T) -> T:
    """``compute()`` in the active lanes and ``otherwise`` in the rest."""
    return dr.if_stmt((), mi.Bool(active), compute, lambda: otherwise)
