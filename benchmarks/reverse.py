"""Views of a scene that its own camera gives no hint of."""

from __future__ import annotations

import mitsuba as mi
import numpy as np
from common import DEFAULT_SIZE, Case, camera

from neural_radiosity.animation.camera_path import look_at, sensor_pose

TURN = np.radians(145)
DOWNWARD = 0.4  # furniture is harder than a bare wall


def free_distances(scene: mi.Scene, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far each direction leads from ``origin``; zero where it leaves the scene."""
    ray = mi.Ray3f(mi.Point3f(origin.tolist()), mi.Vector3f(directions.T.astype(np.float32).copy()))
    distances = np.array(scene.ray_intersect(ray).t)
    return np.where(np.isfinite(distances), distances, 0)


def reverse_view(case: Case) -> mi.Sensor:
    """A camera near the far end of the scene's own view, turned back to its roomier side."""
    pose = sensor_pose(case.sensor)
    left, up, forward = pose.rotation.T
    spread = np.random.default_rng(0).uniform(-1, 1, (256, 3))

    def cone(axis: np.ndarray, degrees: float) -> np.ndarray:
        directions = axis + np.tan(np.radians(degrees)) * spread
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    ahead = cone(forward, pose.fov / 6)
    depths = free_distances(case.scene, pose.position, ahead)
    deep = np.argsort(depths)[len(depths) * 3 // 4]
    origin = pose.position + 0.9 * depths[deep] * ahead[deep]
    direction = max(
        (np.cos(TURN) * forward + side * np.sin(TURN) * left - DOWNWARD * up for side in (1, -1)),
        key=lambda axis: free_distances(case.scene, origin, cone(axis, 25)).mean(),
    )
    return camera(look_at(origin, origin + direction, up, 90), *DEFAULT_SIZE)
