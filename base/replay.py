"""Records a function's kernels once and replays them, which skips all tracing in Python."""

from __future__ import annotations

import gc
from collections.abc import Callable
from typing import Any

import drjit as dr

from .errors import warn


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
            f"traverse(). Dr.Jit said: {reason}"
        )
