"""Everything that can be chosen about a training run, and the presets."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import math
from dataclasses import dataclass
from typing import Any

import mitsuba as mi

from neural_radiosity.base import backend
from neural_radiosity.base.arrays import fields_of
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.cache.file import MAX_ARRAY_BYTES
from neural_radiosity.nn.architecture import Architecture, check_options, option
from neural_radiosity.nn.networks import weight_shapes

from .losses import LOSSES, NORMS, Loss, buffer_count

DEFAULT_TIME = 60.0  # seconds
# Larger networks and batches pay off only in longer runs. Both sets were tuned on furnished rooms.
FULL_RUN: dict[str, Any] = {
    "levels": 6,
    "log2_table_size": 16,
    "width": 32,
    "batch_size": 2560,
    "incident_samples": 16,
    "learning_rate": 0.013,
}
LONG_RUN = FULL_RUN | {
    "log2_table_size": 17,
    "batch_size": 4096,
    "learning_rate": 0.01,
    "level_scale": 2.4,
    "edge_resolution": 1300,
    "reflection_levels": 2,
    "width": 40,
    "wide_lobe_factor": 24.0,
}
# The least seconds and steps from which the default preset has each of those. Two cores take about
# so many steps in that time.
GROWTH = ((300.0, 5000, LONG_RUN), (40.0, 500, FULL_RUN))
GPU_BATCH_SIZE = 2**14  # the paper's; a smaller step would spend a GPU's time on kernel launches


@dataclass(frozen=True)
class Settings(Architecture):
    """The options of a training run, those of the cache's architecture among them."""

    time: float | None = option(
        None, "wall seconds, compilation included", within=(1e-3, 1e9), kind=float
    )
    steps: int | None = option(None, "optimiser steps", within=(1, 2**31 - 1), kind=int)
    seed: int = option(0, "seed of the weights and of all samples", within=(0, 2**32 - 1))
    loss: str | Loss = option(
        "semi-gradient", "gradient estimator", choices=tuple(LOSSES), or_function=True
    )
    norm: str = option("l2", "norm of the semi- or full-gradient loss", choices=tuple(NORMS))
    weight: float = option(0.5, "w of the weighted dual buffer", within=(0, 1e3))
    points: str = option(
        "walks", "training points: random walks, or uniform by area", choices=("walks", "area")
    )
    batch_size: int = option(2048, "training points per step", within=(2, 2**22))
    incident_samples: int = option(8, "right-hand-side samples per point", within=(1, 1024))
    optimizer: str = option(
        "muon", "for the hidden layers; the other weights use Adam", choices=("muon", "adam")
    )
    learning_rate: float = option(0.018, "peak learning rate", within=(1e-12, 1e6))
    beta2: float = option(0.99, "Adam's second-moment decay", within=(0, 0.999999))
    schedule: str = option(
        "linear", "decay over the budget, or in fixed steps", choices=("linear", "stepped")
    )
    decay_every: int = option(12_000, "steps between stepped decays", within=(1, 2**31 - 1))
    decay_factor: float = option(1 / 3, "factor of a stepped decay", within=(1e-6, 1))
    averaging: float = option(
        0.08, "share of the run over which rendered weights are averaged", within=(0, 1)
    )
    sparsity: float = option(
        1.2, "pull of the fine grid levels to zero, against mottling", within=(0, 20)
    )
    detail_share: float = option(
        0.8, "share of walks that start where the light changes quickly", within=(0, 0.95)
    )
    restraints: bool = option(True, "limit targets and damp pure white early in the run")
    guide_start: int = option(0, "first step that trains the guide", within=(0, 2**31 - 1))
    guide_stop: int | None = option(
        None, "step that fixes the guide", within=(1, 2**31 - 1), kind=int
    )
    half_precision: bool = option(False, "train the MLPs in half precision, with loss scaling")

    def __post_init__(self) -> None:
        check_options(self)
        super().__post_init__()
        # A run's file holds the weights, their average and two moments.
        if 16 * sum(map(math.prod, weight_shapes(self, 3).values())) > 0.9 * MAX_ARRAY_BYTES:
            raise NeuralRadiosityError(
                f"These networks are too large for a cache file ({MAX_ARRAY_BYTES >> 20} MiB). "
                "Lower 'log2_table_size', 'features' or 'levels'."
            )
        if self.norm != "l2" and self.loss not in ("semi-gradient", "full-gradient"):
            raise NeuralRadiosityError(
                f"The norm '{self.norm}' goes with the semi-gradient and full-gradient losses only."
            )
        if self.incident_samples % buffer_count(self.loss_function()):
            raise NeuralRadiosityError(
                "A dual-buffer loss splits the samples in two: make 'incident_samples' even."
            )

    def architecture(self) -> Architecture:
        names = (field.name for field in dataclasses.fields(Architecture))
        return Architecture(**{name: getattr(self, name) for name in names})

    def loss_function(self) -> Loss:
        if callable(self.loss):
            return self.loss
        if self.loss == "weighted-dual-buffer":
            return functools.partial(LOSSES[self.loss], weight=self.weight)
        if self.norm != "l2":
            return functools.partial(LOSSES[self.loss], norm=NORMS[self.norm])
        return LOSSES[self.loss]

    def record(self) -> dict[str, Any]:
        """The settings as JSON values."""
        values = dict(fields_of(self))
        if callable(self.loss):
            values["loss"] = f"custom:{getattr(self.loss, '__name__', type(self.loss).__name__)}"
        return values


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "levels": 14,
        "features": 2,
        "log2_table_size": 18,
        "base_resolution": 2,
        "level_scale": 2.0,
        "interpolation": "trilinear",
        "normal_offset": 0.0,
        "reflection_levels": 0,
        "edge_resolution": 0,
        "hidden_layers": 6,
        "width": 512,
        "leak": 0.0,
        "head": "linear",
        "guiding": True,
        "guided_share": 0.5,
        "guide_hidden_layers": 3,
        "guide_width": 256,
        "guide_start": 1000,
        "guide_stop": 5000,
        "steps": 36_000,
        "points": "area",
        "batch_size": 2**14,
        "incident_samples": 32,
        "learning_rate": 5e-4,
        "beta2": 0.999,
        "schedule": "stepped",
        "averaging": 0.0,
        "sparsity": 0.0,
        "detail_share": 0.0,
        "restraints": False,
        "optimizer": "adam",
        "half_precision": True,
    },
}


def override(base: dict[str, Any], options: dict[str, Any]) -> Settings:
    """``base`` with ``options`` on top. A budget among the options replaces that of ``base``."""
    names = [field.name for field in dataclasses.fields(Settings)]
    for name in sorted((base | options).keys() - set(names)):
        guess = "".join(f" Did you mean '{n}'?" for n in difflib.get_close_matches(name, names, 1))
        raise NeuralRadiosityError(f"There is no training setting '{name}'.{guess}")
    budget = {name: options.get(name) for name in ("time", "steps")}
    if budget == {"time": None, "steps": None}:
        budget = {name: base.get(name) for name in budget}
    if budget == {"time": None, "steps": None}:
        budget["time"] = DEFAULT_TIME
    values: dict[str, Any] = base | options | budget
    return Settings(**values)


def preset_values(preset: str, options: dict[str, Any]) -> dict[str, Any]:
    """A preset's settings. The default cache grows if ``options`` give it time to fill more."""
    if preset not in PRESETS:
        raise NeuralRadiosityError(f"Unknown preset '{preset}'. Use one of {', '.join(PRESETS)}.")
    budget = override({}, {name: options.get(name) for name in ("time", "steps")})
    if preset != "default":
        return PRESETS[preset]
    time = budget.time or math.inf
    steps = budget.steps or math.inf
    grown = next(
        (values for *least, values in GROWTH if time >= least[0] and steps >= least[1]), {}
    )
    return grown | ({"batch_size": GPU_BATCH_SIZE} if mi.variant() and backend.is_gpu() else {})
