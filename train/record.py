"""The account of a run: what it has spent of its budget, and what went wrong on the way."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import mitsuba as mi

from neural_radiosity.base.backend import backend_name
from neural_radiosity.base.errors import warn

from .settings import Settings

COUNTERS = ("steps", "seconds", "setup_seconds", "dropped_samples", "recoveries")
LONGEST_SETUP = 0.8  # the share of a time budget from which the set-up causes a warning


class Record:
    """Keeps ``entries``, which a cache shows as ``training``, up to date."""

    def __init__(self, settings: Settings, budget_chosen: bool = False) -> None:
        self.time = settings.time or math.inf  # the budget
        self.most_steps = settings.steps or math.inf
        # The counters at the start of the present schedule, which ``start_again`` moves on.
        self.first_step = 0
        self.first_second: float | None = None  # by default, the end of the set-up
        self.is_finished = False  # whether the budget counts as spent, whatever the counters say
        self.entries: dict[str, Any] = {
            "settings": settings.record(),
            "mitsuba": mi.__version__,
            "backend": backend_name(),
            "brightness": None,
            "light_held": 1.0,
            "interrupted": False,
            "edits": {},
            "budget_chosen": budget_chosen,
            "good": False,
            **dict.fromkeys(COUNTERS, 0),
        }

    def carry_on(self, earlier: dict[str, Any], is_finished: bool) -> None:
        self.entries |= {name: earlier[name] for name in COUNTERS}
        self.entries["budget_chosen"] = earlier["budget_chosen"]
        self.is_finished = is_finished
        if is_finished:
            kept = ("settings", "brightness", "light_held", "good")
            self.entries |= {name: earlier[name] for name in kept}

    @property
    def steps(self) -> int:
        return self.entries["steps"]

    @property
    def seconds(self) -> float:
        return self.entries["seconds"]

    @property
    def progress(self) -> float:
        if self.is_finished:
            return 1.0
        by_steps = (self.steps - self.first_step) / (self.most_steps - self.first_step)
        # Set-up and the first step, which compiles, are no part of the schedule.
        setup = self.first_second or self.entries["setup_seconds"]
        remaining = self.time - setup
        by_time = (self.seconds - setup) / remaining if remaining > 0 else 1
        return min(1.0, max(by_steps, by_time if self.steps else 0))

    @property
    def seconds_left(self) -> float:
        is_before_steps = self.entries["budget_chosen"] and not self.steps
        return self.time if is_before_steps else self.time - self.seconds

    def start_again(self, time: float | None, steps: int | None) -> None:
        """Add a budget, over which ``progress`` runs from 0 again."""
        self.is_finished = False
        self.first_step = self.steps
        self.first_second = self.seconds
        self.time = self.seconds + (time or math.inf)
        self.most_steps = self.steps + (steps or math.inf)
        totals = {"time": time and self.time, "steps": steps and self.most_steps}
        self.entries["settings"] = self.entries["settings"] | totals

    def end_at(self, seconds: float) -> None:
        """Replace the time budget."""
        self.time = seconds
        self.entries["settings"]["time"] = seconds

    def spend(self, seconds: float) -> None:
        self.entries["seconds"] += seconds

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        began = perf_counter()
        yield
        self.spend(perf_counter() - began)

    def count_step(self, dropped_samples: int) -> None:
        self.entries["steps"] += 1
        self.entries["dropped_samples"] += dropped_samples
        self.entries["brightness"] = None
        if self.steps == 1:
            self._end_setup()

    def _end_setup(self) -> None:
        setup = self.seconds
        budget = self.time
        self.entries["setup_seconds"] = setup
        if self.entries["budget_chosen"]:
            self.end_at(setup + budget)
        elif setup > LONGEST_SETUP * budget and self.most_steps != 1:
            warn(
                f"Set-up and compilation took {setup:.1f} s of the {budget:g} s for training, so "
                f"the cache learns next to nothing. Give it {math.ceil(4 * setup)} s or more, or "
                "a number of steps instead."
            )
