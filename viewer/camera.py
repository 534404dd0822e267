"""A camera that can be moved and resized without compiling anything."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.animation.camera_path import (
    METERS,
    Pose,
    look_at,
    sensor_matrix,
    subject_distance,
)
from neural_radiosity.transport.solution import GridBounds

DEFAULT_FOV = 45.0  # degrees, for cameras without perspective
# The page moves at a fixed speed, which suits a subject about this far away.
PAGE_DISTANCE = 3.0


@dataclass(frozen=True)
class View:
    """A camera in the page's space, where z is up, and the size of its window."""

    position: tuple[float, ...]
    target: tuple[float, ...]
    up: tuple[float, ...]
    size: tuple[int, int]


def _film(size: tuple[int, int]) -> mi.Film:
    box = {"type": "box"}  # other filters compile the film's size in
    return mi.load_dict({"type": "hdrfilm", "width": size[0], "height": size[1], "rfilter": box})


class Window:
    """A square sensor, seen through a film of any size. A sensor's own size is a constant."""

    def __init__(self, sensor: mi.Sensor, size: tuple[int, int], width: float) -> None:
        self.sensor, self._film = sensor, _film(size)
        self.extent = mi.Vector2f(width, width * size[1] / size[0])
        dr.make_opaque(self.extent)

    def film(self) -> mi.Film:
        return self._film

    def sample_ray_differential(
        self, time: mi.Float, wavelength: mi.Float, position: mi.Point2f, aperture: mi.Point2f
    ) -> tuple[mi.RayDifferential3f, mi.Spectrum]:
        position = 0.5 + (position - 0.5) * self.extent
        return self.sensor.sample_ray_differential(time, wavelength, position, aperture)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sensor, name)


class Camera:
    """Starts as ``home``, or outside the scene if that is no camera."""

    def __init__(self, scene: mi.Scene, home: mi.Sensor | None, bounds: GridBounds) -> None:
        description = {"type": "perspective", "film": _film((1, 1))}
        if home is None or home.class_name() in METERS:
            center, radius = np.ravel(bounds.center), bounds.radius[0]
            pose = look_at(center + radius * np.array([0, 1, 3]), center, (0, 1, 0))
            axes, origin, self.fov, self.aspect = pose.rotation, pose.position, DEFAULT_FOV, 4 / 3
            description |= {"near_clip": radius / 1000, "far_clip": radius * 1e4}
        else:
            matrix, known = sensor_matrix(home), mi.traverse(home)
            axes, origin = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0), matrix[:3, 3]
            lens = ("near_clip", "far_clip", "x_fov", "aperture_radius", "focus_distance")
            values = {key: float(np.ravel(known[key])[0]) for key in lens if key in known}
            self.fov = values.pop("x_fov", DEFAULT_FOV)
            self.aspect = home.film().size().x / home.film().size().y
            description |= values | ({"type": "thinlens"} if "aperture_radius" in values else {})
            if home.get_medium() is not None:
                description["medium"] = home.get_medium()
        self.sensor = mi.load_dict(description | {"fov": self.fov})
        self.parameters = mi.traverse(self.sensor)

        left, up, forward = axes.T
        # Orbit about the walls' upright, unless the camera is rolled against it.
        upright = max((*(walls := np.reshape(bounds.axes, (3, 3))), *-walls), key=lambda a: a @ up)
        if abs(upright @ left) < 0.02:
            up = upright - (upright @ left) * left
            up /= np.linalg.norm(up)
        ahead = forward - (forward @ up) * up
        # A sensor may mirror its picture, and then so does this basis.
        self.basis = np.column_stack([-left, ahead / np.linalg.norm(ahead), up])
        self.origin, self.unit = origin, subject_distance(scene, Pose(origin, axes)) / PAGE_DISTANCE
        target = PAGE_DISTANCE * forward @ self.basis
        self.start = View((0.0, 0.0, 0.0), tuple(target.tolist()), (0.0, 0.0, 1.0), (640, 480))

    def keyframe(self, view: View) -> dict[str, list[float]]:
        """The view in the scene's space, as ``flythrough`` reads it."""
        origin, target, up = (self.basis @ v for v in (view.position, view.target, view.up))
        origin, target = self.origin + self.unit * origin, self.origin + self.unit * target
        return {"origin": origin.tolist(), "target": target.tolist(), "up": up.tolist()}

    def aimed(self, view: View, size: tuple[int, int]) -> Window:
        pose, matrix = look_at(view.position, view.target, view.up), np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = self.basis @ pose.rotation, self.keyframe(view)["origin"]
        self.parameters["to_world"] = mi.ScalarTransform4f(matrix.tolist())
        self.parameters.update()
        # The scene's own frame just fits into the window.
        return Window(self.sensor, size, max(1.0, view.size[0] / view.size[1] / self.aspect))
