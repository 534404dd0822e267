"""Keeps compilation and tracing short: kernels that callers share, and frozen functions."""

from __future__ import annotations

import gc
from collections.abc import Callable
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi

from .arrays import map_arrays
from .errors import warn

T = TypeVar("T")


def materialised(tree: Any) -> Any:
    """``tree`` with each of its arrays in memory, and as wide as the widest."""
    everywhere = dr.full(mi.Bool, True, dr.width(tree))
    tree = map_arrays(lambda array: dr.select(everywhere, array, dr.zeros(type(array))), tree)
    dr.make_opaque(tree)
    return tree


def shared_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """``function(*arguments)`` as a kernel that is the same for all callers, and compiles once."""
    result = function(*materialised(arguments))
    dr.eval(result)
    return result


def _first_cause(error: BaseException) -> BaseException:
    while error.__cause__ is not None:
        error = error.__cause__
    return error


class FrozenFunction:
    """``dr.freeze``, with a fallback to plain calls if the function cannot be recorded.

    ``warned`` collects the warnings that were given, so that several functions can share one.
    """

    def __init__(self, function: Callable[..., Any], warned: list[str] | None = None) -> None:
        self.function = function
        self.recordable = True
        self.warned = [] if warned is None else warned
        # Each other scene that is loaded or freed causes a new recording, which is no fault.
        self.frozen = dr.freeze(function, limit=8, warn_after=2**30)

    def __call__(self, *arguments: Any) -> Any:
        if not self.recordable:
            return self.function(*arguments)
        # Freeing a scene during a recording aborts the process.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return self.frozen(*arguments)
        except RuntimeError as error:
            cause = _first_cause(error)
            if not isinstance(cause, Exception):  # Dr.Jit also wraps Ctrl-C
                raise cause from None
            result = self.function(*arguments)  # a fault of the function's own is raised here
            self.recordable = False
            if not self.warned:
                self._warn(cause)
            return result
        finally:
            if collecting:
                gc.enable()

    def _warn(self, error: BaseException) -> None:
        reason = str(error).partition("\n")[0][:160]
        self.warned.append(reason)
        warn(
            "Dr.Jit cannot record this scene's kernels, so the work goes on more slowly. Delete "
            "scenes that you no longer need, and let Python plugins list their arrays in "
            f"traverse(). 'tabphase' can never be recorded. Dr.Jit said: {reason}"
        )
