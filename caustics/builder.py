"""Builds the photon map: roughly before training, and finely between its steps."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.small_lamps import small_lamps
from neural_radiosity.transport.solution import Solution

from .density import DensityEstimate, PhotonSums
from .photon_map import Cells, PhotonMap
from .projection import ProjectionMap
from .tracer import PHOTONS_PER_PASS, PhotonBatch, PhotonHits, trace_photons
from .view_map import Region
from .volume import VolumeSums

CELLS_ACROSS = 48  # the coarsest, across the scene
PILOT_PASSES = 3  # spread evenly, to find the directions that make caustics
FIRST_PASSES = 4  # make the first map
MOST_PASSES = 2**10  # of the last map
NOTICEABLE_CHANGE = 0.02  # of a photon's light, or of a coarsest cell in its position
MOST_EFFORT = 0.4  # the largest share of the training that photons take
PHOTONS_PER_STEP = 40_000  # take about as long as one training step
DEPOSIT_COST = 1.3  # the time of a pass with its deposit, over that of tracing it
VOLUME_DEPOSIT_COST = 5.0  # the same with its tracks in media
FINISHED_AT = 0.9  # of the budget, so that the last steps learn from the final map


class PhotonMapBuilder:
    """``first_map`` is None if the scene has no caustics.

    With a ``region``, the map holds only the surfaces within that cube, in cells that fit it.
    """

    def __init__(
        self,
        context: SceneContext,
        bounds: GridBounds,
        viewpoint: Viewpoint,
        region: Region | None = None,
    ) -> None:
        self.region = region
        self.context = context
        self.bounds = bounds
        self.viewpoint = viewpoint
        covered = region or bounds
        self.cells = Cells(covered.center, 2 * covered.radius / CELLS_ACROSS)
        dr.make_opaque(self.cells)
        self.first_map: PhotonMap | None = None
        self.batch: PhotonBatch | None = None
        self.density: DensityEstimate | None = None
        self.sums: PhotonSums | None = None  # of the map that is being built
        self.volume: VolumeSums | None = None  # the same in media
        self.pilot: PhotonHits | None = None
        self.share = 0.0  # of the small lamps' light that is in caustics
        self.seconds_per_pass = 0.0
        self.first_progress = 0.0  # of the run, when the present plan was made
        self.restart(moved=False)

    def _pass(self, batch: PhotonBatch, number: int) -> PhotonHits:
        hits = self.context.frozen(trace_photons)(batch, dr.opaque(mi.UInt32, number))
        if self.region is None:
            return hits
        # With a margin, since a lookup reaches into the neighbouring cells.
        inside = self.region.holds(hits.position, margin=2 * self.cells.size)
        hits = replace(hits, light=hits.light & inside, scattered=hits.scattered & False)
        dr.eval(hits.light)
        return hits

    def _add_pass(self, sums: PhotonSums, hits: PhotonHits) -> None:
        if self.volume is not None and self.batch is not None:
            self.volume.add(self.batch, sums.passes)
        sums.add(hits)

    def restart(self, moved: bool) -> bool:
        """Make a new ``first_map`` if the scene's caustics have changed, and say whether so."""
        if not self.context.features.small_lamp_area or not len(small_lamps(self.context)):
            had_caustics = self.first_map is not None
            self.first_map = self.sums = self.batch = self.pilot = None
            return had_caustics
        projection = ProjectionMap(self.context, self.bounds, self.viewpoint)
        even = projection.batch()
        pilots = [self._pass(even, 0)]
        if not (self._has_changed(pilots[0]) or moved):
            return False
        self.pilot = pilots[0]
        self.batch = even
        self.first_map = None
        self.sums = None
        pilots += [self._pass(even, number) for number in range(1, PILOT_PASSES)]
        caustic = sum(hits.strength().sum() for hits in pilots)
        self.share = caustic / (sum(np.array(hits.power).sum() for hits in pilots) + 1e-30)
        # A small object may lie between the photons of even passes.
        aimed = projection.batch(projection.towards_specular_shapes())
        importance = projection.importance(even, pilots) / PILOT_PASSES**0.5
        importance += projection.importance(aimed, [self._pass(aimed, 0)])
        if importance.any():
            self._build_first_map(projection, importance)
        return True

    def _has_changed(self, hits: PhotonHits) -> bool:
        """Whether any photon of the first pilot pass lands elsewhere, or with other light."""
        if self.pilot is None:
            return True
        old = np.vstack([self.pilot.light, self.pilot.strength()])
        new = np.vstack([hits.light, hits.strength()])
        if old.shape != new.shape or not np.allclose(old, new, rtol=NOTICEABLE_CHANGE, atol=0):
            return True
        shift = np.abs(np.array(hits.position) - np.array(self.pilot.position)).max(axis=0)
        return bool(np.any(shift[new.any(axis=0)] > NOTICEABLE_CHANGE * self.cells.size[0]))

    def _build_first_map(self, projection: ProjectionMap, importance: np.ndarray) -> None:
        aimed = projection.batch(importance)
        refined = projection.importance(aimed, [self._pass(aimed, 0)])
        self.batch = projection.batch(importance + refined)
        self.volume = None
        if self.context.features.photons_in_media and self.region is None:
            level = VolumeSums.finest_level(self.context, self.cells, self.batch)
            self.volume = VolumeSums(self.context, self.cells, level)
        began = perf_counter()
        passes = [self._pass(self.batch, number) for number in range(FIRST_PASSES)]
        dr.sync_thread()
        cost = DEPOSIT_COST if self.volume is None else VOLUME_DEPOSIT_COST
        self.seconds_per_pass = cost * (perf_counter() - began) / FIRST_PASSES
        self.density = DensityEstimate(self.cells, passes)
        sums = PhotonSums(self.density, FIRST_PASSES)
        for hits in passes:
            self._add_pass(sums, hits)
        self.first_map = sums.photon_map(self.volume)

    def plan(self, seconds: float | None, steps: float | None, progress: float) -> None:
        """Take a share of a budget that is left, by the share of the light that is in caustics."""
        if self.first_map is None or self.density is None:
            return
        effort = np.clip(0.5 * self.share**0.5, 1e-3, MOST_EFFORT)
        by_time = effort * (seconds or np.inf) / self.seconds_per_pass
        by_steps = effort / (1 - effort) * (steps or np.inf) * PHOTONS_PER_STEP / PHOTONS_PER_PASS
        passes = int(np.clip(min(by_time, by_steps), 2 * FIRST_PASSES, MOST_PASSES))
        self.plan_passes(passes, progress)

    def plan_passes(self, passes: int, progress: float) -> None:
        """Spread so many passes over the rest of a run."""
        assert self.density is not None
        self.first_progress = progress
        self.sums = PhotonSums(self.density, passes)
        if self.volume is not None:
            self.volume = VolumeSums(self.context, self.cells, self.volume.level)

    def refine(self, solution: Solution, progress: float) -> Solution:
        """Trace the passes that are due. After an eighth of them, and after all, renew the map."""
        if (sums := self.sums) is None or self.batch is None:
            return solution
        elapsed = (progress - self.first_progress) / max(1 - self.first_progress, 1e-9)
        due = sums.planned * min(1, elapsed / FINISHED_AT)
        before = sums.passes
        while sums.passes < due:
            self._add_pass(sums, self._pass(self.batch, sums.passes))
        if sums.passes >= sums.planned:
            self.sums = None
        elif not before < sums.planned // 8 <= sums.passes:
            return solution
        held = solution.photon_map  # a resumed run may have come with more photons
        if isinstance(held, PhotonMap) and held.photons[0] >= sums.passes * PHOTONS_PER_PASS:
            return solution
        return replace(solution, photon_map=sums.photon_map(self.volume))
