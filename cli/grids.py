"""Lays a grid of points over the rooms of a scene, or over its floor if it has no rooms."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base.arrays import columns
from neural_radiosity.scenes.extent import shape_boxes
from neural_radiosity.transport.fields import GridBounds

CELLS = 48  # along the longer side of a grid, by default
MOST_POINTS = 10**6
SEARCH_CELLS = 512  # across each area in which rooms are looked for
# A point is indoors if it has a ceiling, and walls in more than half of this many directions.
DIRECTIONS = 8


@dataclass(frozen=True)
class WorkPlane:
    """A horizontal plane in a scene. An area of it is a lowest and a highest corner (2, 2)."""

    scene: mi.Scene
    axis: int  # that points up
    height: float

    def lattice(self, area: np.ndarray, spacing: float) -> np.ndarray:
        """The centres of square cells that fill ``area``."""
        counts = np.maximum(np.rint((area[1] - area[0]) / spacing), 1)
        if counts.prod() > MOST_POINTS:
            raise NeuralRadiosityError(
                f"The grid would have {counts.prod():.3g} points. Raise --spacing."
            )
        lines = [
            middle + spacing * (np.arange(count) - (count - 1) / 2)
            for middle, count in zip(area.mean(axis=0), counts, strict=True)
        ]
        plan = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
        return np.insert(plan, self.axis, self.height, axis=1)

    def _look(self, points: np.ndarray, direction: np.ndarray) -> mi.SurfaceInteraction3f:
        # A little above the plane, which may be that of the floor.
        lift = 1e-5 * (np.abs(points).max(axis=1, keepdims=True) + 1e-3) * np.eye(3)[self.axis]
        along = mi.Vector3f(direction.tolist())
        dr.make_opaque(along)
        return self.scene.ray_intersect(mi.Ray3f(mi.Point3f(columns(points + lift)), along))

    def has_floor(self, points: np.ndarray) -> np.ndarray:
        return np.array(self._look(points, -np.eye(3)[self.axis]).is_valid())

    def is_indoors(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is in a room: not in the open, nor within a wall or a cupboard."""
        has_ceiling = np.array(self._look(points, np.eye(3)[self.axis]).is_valid())
        walls = np.zeros(len(points))
        for angle in 2 * np.pi * (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS:
            si = self._look(points, np.insert([np.cos(angle), np.sin(angle)], self.axis, 0))
            has_back = mi.has_flag(si.bsdf().flags(), mi.BSDFFlags.BackSide)
            walls += np.array(si.is_valid() & ((si.wi.z > 0) | has_back))
        return has_ceiling & (walls > DIRECTIONS / 2)

    def _around(self, area: np.ndarray, indoors: bool) -> np.ndarray | None:
        """The area around those points of ``area`` that have a floor, and are perhaps indoors."""
        step = np.ptp(area, axis=0).max() / SEARCH_CELLS or 1.0
        points = self.lattice(area, step)
        points = points[self.has_floor(points)]
        if indoors and len(points):
            points = points[self.is_indoors(points)]
        if not len(points):
            return None
        plan = np.delete(points, self.axis, axis=1)
        return np.array([plan.min(axis=0) - step / 2, plan.max(axis=0) + step / 2])

    def default_area(self, bounds: GridBounds) -> np.ndarray:
        """All rooms. Without any, the floor within the ``bounds`` of the cache."""
        reach = bounds.radius[0] * np.abs(np.reshape(bounds.axes, (3, 3))).sum(axis=0)
        cached = np.delete(np.ravel(bounds.center) + np.outer([-1, 1], reach), self.axis, axis=1)
        boxes = np.delete(shape_boxes(self.scene.shapes()), self.axis, axis=2)
        whole = _union([cached, *boxes])
        # A search of the whole scene may step over a small house on a vast ground.
        found = [self._around(area, indoors=True) for area in (whole, cached)]
        rooms = [area for area in found if area is not None]
        if rooms:
            rough = _union(rooms)
            wider = rough + np.outer([-1, 1], np.ptp(rough, axis=0))
            area = self._around(wider, indoors=True)
            return rough if area is None else area
        floor = self._around(cached, indoors=False)
        if floor is None:
            raise NeuralRadiosityError(
                f"Nothing lies below {'xyz'[self.axis]} = {self.height:g}. "
                "Check --height and --up, or give --region."
            )
        return floor

    def grid(
        self, bounds: GridBounds, region: list[float] | None, spacing: float | None
    ) -> tuple[np.ndarray, float]:
        """The points of a grid, and their spacing."""
        if region is None:
            area = self.default_area(bounds)
        else:
            area = np.sort(np.reshape(region, (2, 2)), axis=0)
        spacing = spacing or np.ptp(area, axis=0).max() / CELLS or 1.0
        points = self.lattice(area, spacing)
        return points if region else points[self.has_floor(points)], spacing


def _union(areas: list[np.ndarray]) -> np.ndarray:
    corners = np.vstack(areas)
    return np.array([corners.min(axis=0), corners.max(axis=0)])
