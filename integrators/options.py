"""Reads and checks the integrator's properties."""

from __future__ import annotations

import numbers
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.internals import loading_folder
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.camera.modes import MODES
from neural_radiosity.train.settings import override


def _require(valid: bool, name: str, expected: str, value: Any) -> None:
    if not valid:
        raise NeuralRadiosityError(f"'{name}' must be {expected}, not {value!r}.")


@dataclass(frozen=True)
class Options:
    cache: RadianceCache | str | os.PathLike | None = None
    mode: str = "auto"
    train_time: float | None = None
    train_steps: int | None = None
    hide_emitters: bool = False
    max_depth: int = -1
    rr_depth: int = 5
    follow: bool = False
    follow_time: float | None = None
    follow_steps: int | None = None

    def __post_init__(self) -> None:
        cache = self.cache
        depth = self.max_depth
        roulette = self.rr_depth
        is_cache = isinstance(cache, RadianceCache | str | os.PathLike | None)
        _require(is_cache, "cache", "a RadianceCache or the path of one", cache)
        _require(self.mode in tuple(MODES), "mode", f"one of {', '.join(MODES)}", self.mode)
        for name, value in (("hide_emitters", self.hide_emitters), ("follow", self.follow)):
            _require(isinstance(value, bool), name, "true or false", value)
        whole = numbers.Integral
        _require(isinstance(depth, whole) and depth >= -1, "max_depth", "-1 or more", depth)
        _require(isinstance(roulette, whole) and roulette > 0, "rr_depth", "1 or more", roulette)
        bounds = {"time": self.follow_time, "steps": self.follow_steps}
        for prefix, budget in (("'train_", self.budget()), ("'follow_", bounds)):
            try:
                override({}, budget)
            except NeuralRadiosityError as error:
                raise NeuralRadiosityError(str(error).replace("'", prefix, 1)) from None

    def mitsuba_integrator(self, kind: str) -> mi.Integrator:
        """One of Mitsuba's, with the properties that it shares with ours."""
        depths = {"max_depth": self.max_depth, "rr_depth": self.rr_depth}
        return mi.load_dict({"type": kind, "hide_emitters": self.hide_emitters, **depths})

    def budget(self) -> dict[str, Any]:
        """The settings of a training run that were given."""
        limits = {"time": self.train_time, "steps": self.train_steps}
        return {name: value for name, value in limits.items() if value is not None}


def read_options(props: mi.Properties) -> Options:
    try:
        values = {name: props[name] for name in Options.__dataclass_fields__ if name in props}
    except UnicodeError:
        raise NeuralRadiosityError(
            "A property of the integrator is not UTF-8. Save the scene file as UTF-8."
        ) from None
    if values.get("cache") == "":
        del values["cache"]
    if isinstance(values.get("cache"), str):
        values["cache"] = (loading_folder() or Path.cwd()) / Path(values["cache"]).expanduser()
    return Options(**values)
