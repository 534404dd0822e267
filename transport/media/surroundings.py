"""Finds the medium that a point is in."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.scenes.extent import shape_boxes

# The most surfaces that a straight ray passes. Rounding can make it hit the same one for ever.
MOST_CROSSINGS = 1024


def vacuum() -> mi.MediumPtr:
    return dr.zeros(mi.MediumPtr)


def medium_of(sensor: mi.Sensor) -> mi.MediumPtr:
    medium = sensor.get_medium()
    return vacuum() if medium is None else mi.MediumPtr(medium)


@dataclass
class Viewpoint:
    """The place of a sensor, and its medium. Those of all other points follow from it."""

    position: mi.Point3f
    medium: mi.MediumPtr

    @staticmethod
    def of(scene: mi.Scene, sensors: list[mi.Sensor]) -> Viewpoint:
        """That of the first sensor, or else a point outside everything."""
        if sensors:
            centre = mi.Point2f(0.5)
            ray, _ = sensors[0].sample_ray_differential(0.0, 0.5, centre, centre)
            viewpoint = Viewpoint(ray.o, medium_of(sensors[0]))
        else:
            boxes = shape_boxes(scene.shapes())
            corners = boxes.reshape(-1, 3) if len(boxes) else np.zeros((1, 3))
            outside = corners.max(axis=0) + np.ptp(corners, axis=0) + 1
            viewpoint = Viewpoint(mi.Point3f(outside.tolist()), vacuum())
        dr.make_opaque(viewpoint)
        return viewpoint


@dr.syntax
def medium_around(scene: mi.Scene, points: mi.Point3f, viewpoint: Viewpoint) -> mi.MediumPtr:
    """The medium in which a ray from ``viewpoint`` would reach each of ``points``."""
    target = viewpoint.position
    origin = dr.zeros(mi.Interaction3f)
    origin.p = points

    ray = origin.spawn_ray_to(target)
    medium = mi.MediumPtr(viewpoint.medium)  # unless a boundary lies between
    crossings = mi.UInt32(0)
    active = dr.any(points != target)

    while dr.hint(active, label="surrounding medium", exclude=[scene, target]):
        si = scene.ray_intersect(ray)
        is_boundary = si.is_medium_transition()
        medium = dr.select(is_boundary, si.target_medium(-ray.d), medium)
        ray = si.spawn_ray_to(target)
        crossings += 1
        active = si.is_valid() & ~is_boundary & (crossings < MOST_CROSSINGS)
    return medium
