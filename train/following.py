"""Measures an edit of the scene, and plans the steps that catch up with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import Replayed
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Model
from neural_radiosity.transport.lanes import take
from neural_radiosity.transport.rhs import RightHandSide, sample_rhs
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.split import Split

from . import schedule
from .objective import DARKNESS, level
from .origins import Rays
from .points import Points, look_along
from .settings import Settings
from .survey import idle_guide

PROBES, SAMPLES_PER_PROBE = 1024, 4
FEWEST_STEPS = 3
DRIFT_STEPS = 800
GENTLEST = 0.25
LARGE_EDIT_STEPS = 40  # from here on, the scene is surveyed anew
LONGEST_SHARE, LONGEST_AT_LEAST = 0.14, 120  # of the steps of the first training


@dataclass
class Probes:
    """Samples of the equation at fixed points. They hold the scene's side of it, and no cache."""

    query: Query
    active: mi.Bool
    rhs: RightHandSide

    def residual(self, model: Model) -> Any:
        found = self.rhs.incidence.query, self.rhs.incidence.found()
        cached = model.lookup(*found).total() + model.bounced_caustics(*found)
        lhs = model.rows(model.lookup(self.query, self.active))
        samples = model.rows(self.rhs.value(cached)) - lhs
        channels = len(samples) // 2
        residual = (samples[:channels] + samples[channels:]) / (level(lhs) + DARKNESS)
        residual &= self.active & dr.isfinite(residual)
        dr.eval(residual)
        return residual


def _probe(scene: mi.Scene, model: Model, rays: Rays) -> Probes:
    seed, lane = dr.opaque(mi.UInt32, 0), dr.arange(mi.UInt32, PROBES * SAMPLES_PER_PROBE)
    seen = take(look_along(scene, model, rays, seed), lane // SAMPLES_PER_PROBE)
    points = Points.found_by(model, seen, seed)
    samples = Samples.grouped(seed, lane, SAMPLES_PER_PROBE)
    rhs = sample_rhs(scene, Split.of(model), points.sites(idle_guide(model)), lane, samples)
    probes = Probes(points.query, points.active, rhs)
    dr.make_opaque(probes)
    return probes


class Gauge:
    """Traces the same rays before and after an edit, so that their noise cancels."""

    def __init__(self, scene: mi.Scene, model: Model, starts: Rays) -> None:
        self.rays = take(starts, dr.arange(mi.UInt32, PROBES))
        dr.make_opaque(self.rays)
        self.probe, self._residual = Replayed(_probe), Replayed(Probes.residual)
        self.retrace(scene, model)
        self.residual(model)  # compiles now, so that an edit need not

    def retrace(self, scene: mi.Scene, model: Model) -> None:
        self.probes = self.probe(scene, model, self.rays)

    def residual(self, model: Model) -> np.ndarray:
        """Relative, by channel and point."""
        samples = np.array(self._residual(self.probes, model))
        return samples.reshape(-1, PROBES, SAMPLES_PER_PROBE).mean(axis=-1)


def steps_for(before: np.ndarray, after: np.ndarray, longest: int) -> int:
    """The steps that a change of the residuals asks for."""
    change = np.clip(after - before, -0.5, 0.5)
    size, drift = np.sqrt(np.square(change).mean()), np.abs(change.mean(axis=1)).max()
    # A change that all points share has to go round the scene several times.
    steps = 6000 * size**2 * max(1, size / 0.06) + DRIFT_STEPS * drift
    return int(min(FEWEST_STEPS + steps, longest))


@dataclass
class CatchUp:
    """A short run with a schedule of its own. The more steps it has, the harder it starts."""

    length: int = 0
    taken: int = 0

    @property
    def owed(self) -> int:
        return self.length - self.taken

    @property
    def progress(self) -> float:
        return self.taken / self.length if self.owed else 1.0

    def stage(self, usual: schedule.Stage, settings: Settings, step: int) -> schedule.Stage:
        """``usual``, made lively enough for the next step of this run."""
        if not self.owed:
            return usual
        height = np.clip((self.length / 200) ** 0.5, GENTLEST, 1)
        decay = max(schedule.decay(self.progress), min(1, 4 / self.length))
        limit = schedule.restraints(settings, step, self.progress).target_limit
        return replace(
            usual,
            learning_rate=max(usual.learning_rate, float(settings.learning_rate * height * decay)),
            gain_rate=schedule.FIRST_GAIN_RATE,
            blend=max(usual.blend, 1 / max(3, 0.15 * self.taken)),
            restraints=replace(usual.restraints, target_limit=limit),
        )
