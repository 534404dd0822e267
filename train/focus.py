"""Traces a scene's caustics: roughly before training, and finely between its steps."""

from __future__ import annotations

from time import perf_counter

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.replay import Replayed
from neural_radiosity.nn.caustics import Caustics, Cells
from neural_radiosity.nn.model import Model
from neural_radiosity.nn.table import Table
from neural_radiosity.transport.split import Split

from .deposit import Census, deposit
from .origins import Eye
from .photons import PHOTONS_PER_PASS, Aim, Landings, Volley, land

CELLS_ACROSS = 48  # the coarsest, across the scene
SCOUTING_PASSES, ROUGH_PASSES, MOST_PASSES = 3, 4, 2**10
# Of the light that small lamps send to surfaces. Less than this is not worth any time.
FAINTEST_SHARE = 5e-4
LEAST_EFFORT, MOST_EFFORT = 0.04, 0.4  # as shares of training
PHOTONS_PER_STEP = 40_000  # that take about as long as one


def _land(scene: mi.Scene, model: Model, volley: Volley, number: mi.UInt32) -> Landings:
    landings = land(scene, Split.of(model), volley, number)
    dr.eval(landings)
    return landings


class Focus:
    """``rough`` is None if the scene has no caustics to speak of."""

    def __init__(self, scene: mi.Scene, model: Model, eye: Eye) -> None:
        self.model, self.eye = model, eye
        self.cells = Cells(model.center, 2 * model.radius / CELLS_ACROSS)
        dr.make_opaque(self.cells)
        self.land = Replayed(_land)
        self.planned = self.done = 0
        self.rough: Caustics | None = None
        self.volley: Volley | None = None
        self.signature = np.zeros(0)
        self.scout(scene)

    def _pass(self, scene: mi.Scene, volley: Volley, number: int) -> Landings:
        return self.land(scene, self.model, volley, dr.opaque(mi.UInt32, number))

    def scout(self, scene: mi.Scene) -> bool:
        """Look at the scene as it is now. Returns whether its caustics have changed."""
        aim = Aim(scene, self.model, self.eye)
        if not aim.cells:
            changed, self.rough, self.planned = self.rough is not None, None, 0
            return changed
        even = aim.volley()
        passes = [self._pass(scene, even, 0)]
        signature = self._signature(passes[0])
        if signature.shape == self.signature.shape and np.allclose(
            signature, self.signature, 0.01, 0
        ):
            return False
        self.signature, self.volley, self.rough, self.planned = signature, even, None, 0
        passes += [self._pass(scene, even, number) for number in range(1, SCOUTING_PASSES)]
        focused = sum(np.pi * np.array(each.light).mean(axis=0).sum() for each in passes)
        self.share = focused / (sum(np.array(each.power).sum() for each in passes) + 1e-30)
        if self.share > FAINTEST_SHARE:
            self._trace_roughly(scene, aim, aim.worth(even, passes))
        return True

    def _signature(self, landings: Landings) -> np.ndarray:
        """Sums that change if the caustics move or change colour."""
        light = np.array(landings.light, float)
        place = (np.array(landings.position) - np.array(self.cells.center)) / self.cells.size[0]
        return np.einsum("cn,dn->cd", light, 1 + np.sin(place))

    def _trace_roughly(self, scene: mi.Scene, aim: Aim, worth: np.ndarray) -> None:
        first = aim.volley(worth)
        self.volley = aim.volley(
            worth / SCOUTING_PASSES**0.5 + aim.worth(first, [self._pass(scene, first, 0)])
        )
        began = perf_counter()
        passes = [self._pass(scene, self.volley, number) for number in range(ROUGH_PASSES)]
        dr.sync_thread()
        self.seconds = 1.3 * (perf_counter() - began) / ROUGH_PASSES  # with the deposit
        self.census = Census(self.cells, passes)
        self._begin(ROUGH_PASSES)
        for landings in passes:
            self._add(landings)
        self.rough = self._result()

    def plan(self, seconds: float | None, steps: int | None, progress: float) -> None:
        """Take a share of a budget that is left, by the light that is in the caustics."""
        if self.rough is None:
            return
        effort = np.clip(0.5 * self.share**0.5, LEAST_EFFORT, MOST_EFFORT)
        by_time = effort * (seconds or np.inf) / self.seconds
        by_steps = effort / (1 - effort) * (steps or np.inf) * PHOTONS_PER_STEP / PHOTONS_PER_PASS
        self.first_progress = progress
        self._begin(int(np.clip(min(by_time, by_steps), 2 * ROUGH_PASSES, MOST_PASSES)))

    def _begin(self, passes: int) -> None:
        self.planned, self.done = passes, 0
        self.levels = self.census.deposit_levels(passes)
        self.sums = Table.of(np.zeros(0), np.zeros((0, 4)))

    def _add(self, landings: Landings) -> None:
        self.sums = self.sums.with_room(2 * dr.width(landings))
        deposit(self.cells, self.levels, self.sums, landings)
        dr.eval(self.sums)
        self.done += 1

    def _result(self) -> Caustics:
        return self.census.caustics(self.cells, self.sums, self.done, self.done * PHOTONS_PER_PASS)

    def advance(self, scene: mi.Scene, progress: float) -> Caustics | None:
        """Take the passes that are due. Now and then, and at the end, this gives finer caustics."""
        if self.volley is None or self.done >= self.planned:
            return None
        elapsed = (progress - self.first_progress) / max(1 - self.first_progress, 1e-9)
        due, before = self.planned * min(1, elapsed / 0.9), self.done
        while self.done < due:
            self._add(self._pass(scene, self.volley, self.done))
        milestones = self.planned // 8, self.planned
        if not any(before < milestone <= self.done for milestone in milestones):
            return None
        result = self._result()
        if self.done >= self.planned:
            del self.sums
        return result
