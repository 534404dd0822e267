"""Records a function's kernels once and replays them, which skips all tracing in Python."""

from __future__ import annotations

import dataclasses
import gc
from collections.abc import Callable
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np

from .errors import warn

T = TypeVar("T")


def own_copy(values: Any, kind: type | None = None) -> Any:
    """A copy in Dr.Jit's own memory, as ``mi.Float`` or another ``kind``.

    Dr.Jit shares NumPy's memory. That is aligned by chance, and each way makes another kernel.
    """
    kind = kind or mi.Float
    if isinstance(values, np.ndarray):
        exact = np.ascontiguousarray(values, np.asarray(kind(0)).dtype)
        # Starting one number into an aligned block, it is never aligned.
        block = np.empty(len(exact) + 32, exact.dtype)
        start = -block.ctypes.data % 64 // exact.itemsize + 1
        values = block[start : start + len(exact)]
        values[:] = exact
    copy = kind(values) + dr.opaque(kind, 0)
    dr.eval(copy)
    return copy


def materialised(tree: Any) -> Any:
    """``tree`` with each of its arrays in memory, and as wide as the widest."""
    everywhere = dr.full(mi.Bool, True, dr.width(tree))

    def widened(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(widened, value))
        if dataclasses.is_dataclass(value):
            kind: Any = type(value)
            return kind(*map(widened, vars(value).values()))
        if isinstance(value, list):
            return list(map(widened, value))
        return value if value is None else dr.select(everywhere, value, dr.zeros(type(value)))

    tree = widened(tree)
    dr.make_opaque(tree)
    return tree


def own_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """``function(*arguments)`` as a kernel that is the same for all callers, and compiles once."""
    result = function(*materialised(arguments))
    dr.eval(result)
    return result


class Replayed:
    """``dr.freeze``, made safe for a process in which scenes come and go."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        # Each other scene that is loaded or freed causes a new recording, which is no fault.
        self.frozen = dr.freeze(function, limit=8, warn_after=2**30)
        self.recordable = True
        self.told = False

    def forget(self) -> None:
        """Drop the recordings. They bake in a scene's scalar parameters."""
        self.frozen.clear()
        self.recordable = True

    def __call__(self, *arguments: Any) -> Any:
        if not self.recordable:
            return self.function(*arguments)
        # Freeing a scene during a recording aborts the process.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return self.frozen(*arguments)
        except RuntimeError as error:
            result = self.function(*arguments)  # a fault of the function's own is raised here
            self._give_up(error)
            return result
        finally:
            if collecting:
                gc.enable()

    def _give_up(self, error: BaseException) -> None:
        self.recordable = False
        if self.told:
            return
        self.told = True
        while error.__cause__ is not None:
            error = error.__cause__
        reason = str(error).partition("\n")[0][:160]
        warn(
            "Dr.Jit cannot record this scene's kernels, so the work goes on more slowly. Delete "
            "scenes that you no longer need, and let Python plugins list their arrays in "
            f"traverse(). 'tabphase' can never be recorded. Dr.Jit said: {reason}"
        )


def as_recorded(function: Callable[..., T]) -> Callable[..., T]:
    """``function`` with a recording's kernels. A plain call may compile slightly different ones."""
    replayed = Replayed(function)
    replayed.told = True  # a few calls lose nothing if they cannot be recorded
    return replayed
