"""Records a function's kernels once and replays them, which skips all tracing in Python."""

from __future__ import annotations

import gc
from collections.abc import Callable
from typing import Any

import drjit as dr


class Replayed:
    """``dr.freeze``, made safe for a process in which scenes come and go."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        # Each other scene that is loaded or freed causes a new recording, which is no fault.
        self.frozen = dr.freeze(function, limit=8, warn_after=2**30)

    def __call__(self, *arguments: Any) -> Any:
        # Freeing a scene during a recording aborts the process.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return self.frozen(*arguments)
        except RuntimeError:
            # Some scenes cannot be recorded: one without lights beside one with them, or one
            # whose Python plugins hide their arrays. Any other fault is raised again here.
            result = self.function(*arguments)
            self.frozen.enabled = False
            return result
        finally:
            if collecting:
                gc.enable()
