"""Shares a pass's photons among the lamps and their directions: projection maps (Jensen, 2001)."""

from __future__ import annotations

import math

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, own_copy
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.small_lamps import small_lamps

from .emission import aim_at, specular_boxes, target_around
from .tracer import PHOTONS_PER_PASS, PhotonBatch, PhotonHits

PROJECTION_CELLS = 2**13  # of all lamps together, so an even pass has 16 photons in each
# A cell gets at least this share of its neighbours' importance, since the first photons may have
# missed a rim of glass in it.
NEIGHBOUR_SHARE = 0.2


class ProjectionMap:
    """For each small lamp, a square of cells over the ``aim`` that ``emit`` takes."""

    def __init__(self, context: SceneContext, bounds: GridBounds, viewpoint: Viewpoint) -> None:
        self.lamps = small_lamps(context)
        self.side = max(1, math.isqrt(PROJECTION_CELLS // max(1, len(self.lamps))))
        self.cells = len(self.lamps) * self.side**2
        self.scene = context.scene
        self.boxes = specular_boxes(context.scene)
        self.target = target_around(self.boxes, bounds)
        self.viewpoint = viewpoint

    def towards_specular_shapes(self) -> np.ndarray:
        """An importance of 1 in the cells through which each lamp sees such a shape's centre."""
        importance = np.zeros((len(self.lamps), self.side, self.side))
        emitters = self.scene.emitters()
        centers = mi.Point3f(columns(self.boxes.mean(axis=1))) if len(self.boxes) else 0
        for cells, lamp in zip(importance, self.lamps.tolist(), strict=True):
            aim = np.nan_to_num(np.array(aim_at(emitters[lamp], self.target, centers)))
            column, row = np.clip((aim * self.side).astype(int), 0, self.side - 1)
            cells[row, column] = 1
        return importance.ravel()

    def batch(
        self, importance: np.ndarray | None = None, photons: int = PHOTONS_PER_PASS
    ) -> PhotonBatch:
        """Photons in proportion to each cell's ``importance``, and at least one."""
        grid = np.ones(self.cells) if importance is None else importance
        grid = np.pad(grid.reshape(-1, self.side, self.side), ((0, 0), (1, 1), (1, 1)))
        windows = np.lib.stride_tricks.sliding_window_view(grid, (3, 3), axis=(1, 2))
        shares = np.cumsum(
            np.maximum(windows[..., 1, 1], NEIGHBOUR_SHARE * windows.max(axis=(-2, -1)))
        )
        spare = max(photons - self.cells, 0)
        counts = 1 + np.diff(np.rint(shares / shares[-1] * spare).astype(int), prepend=0)
        cell = np.repeat(np.arange(self.cells), counts)
        rank = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
        lamp, row, column = np.unravel_index(cell, (len(self.lamps), self.side, self.side))
        side = dr.opaque(mi.Float, 1 / self.side)
        batch = PhotonBatch(
            lamp=own_copy(self.lamps[lamp], mi.UInt32),
            corner=mi.Point2f(own_copy(column), own_copy(row)) * side,
            cell=own_copy(cell, mi.UInt32),
            rank=own_copy(rank, mi.UInt32),
            count=own_copy(counts[cell], mi.UInt32),
            side=side,
            target=self.target,
            viewpoint=self.viewpoint,
        )
        dr.make_opaque(batch)
        return batch

    def importance(self, batch: PhotonBatch, passes: list[PhotonHits]) -> np.ndarray:
        """The root mean square of the light that each cell has brought."""
        cell = np.asarray(batch.cell)
        count = np.asarray(batch.count)
        squares = sum(np.square(each.strength()) for each in passes)
        return np.sqrt(np.bincount(cell, squares * count, self.cells))
