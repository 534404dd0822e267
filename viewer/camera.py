"""A camera that can be moved and resized without compiling anything."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.animation.camera_path import (
    NON_CAMERAS,
    Pose,
    look_at,
    sensor_matrix,
    sensor_pose,
    subject_distance,
)
from neural_radiosity.animation.sensors import DEFAULT_FOV, lens_of, medium_at
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.media.surroundings import Viewpoint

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

    def __init__(
        self, sensor: mi.Sensor, size: tuple[int, int], width: float, medium: mi.Medium | None
    ) -> None:
        self.sensor = sensor
        self._film = _film(size)
        self._medium = medium
        self.extent = mi.Vector2f(width, width * size[1] / size[0])
        dr.make_opaque(self.extent)

    def film(self) -> mi.Film:
        return self._film

    def get_medium(self) -> mi.Medium | None:
        return self._medium

    def sample_ray_differential(
        self, time: mi.Float, wavelength: mi.Float, position: mi.Point2f, aperture: mi.Point2f
    ) -> tuple[mi.RayDifferential3f, mi.Spectrum]:
        position = 0.5 + (position - 0.5) * self.extent
        return self.sensor.sample_ray_differential(time, wavelength, position, aperture)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sensor, name)


class Camera:
    """Starts as ``home``, or outside the scene if that is no camera."""

    def __init__(
        self, scene: mi.Scene, home: mi.Sensor | None, bounds: GridBounds, media: bool = False
    ) -> None:
        description = {"type": "perspective", "film": _film((1, 1))}
        if home is None or home.class_name() in NON_CAMERAS:
            center = np.ravel(bounds.center)
            radius = bounds.radius[0]
            pose = look_at(center + radius * np.array([0, 1, 3]), center, (0, 1, 0))
            axes = pose.rotation
            origin = pose.position
            self.fov = DEFAULT_FOV
            self.aspect = 4 / 3
            description |= {"near_clip": radius / 1000, "far_clip": radius * 1e4}
        else:
            matrix = sensor_matrix(home)
            values = lens_of(home)
            axes = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
            origin = matrix[:3, 3]
            self.fov = sensor_pose(home).fov or DEFAULT_FOV
            self.aspect = home.film().size().x / home.film().size().y
            description |= values | ({"type": "thinlens"} if "aperture_radius" in values else {})
        self.sensor = mi.load_dict(description | {"fov": self.fov})
        self.parameters = mi.traverse(self.sensor)
        self.scene = scene
        self.viewpoint = Viewpoint.of(scene, [home] if home else [])
        self.media = media  # whether the scene has any

        left, up, forward = axes.T
        # Orbit about the walls' upright, unless the camera is rolled against it.
        walls = np.reshape(bounds.axes, (3, 3))
        upright = max([*walls, *-walls], key=lambda axis: axis @ up)
        if abs(upright @ left) < 0.02:
            up = upright - (upright @ left) * left
            up /= np.linalg.norm(up)
        ahead = forward - (forward @ up) * up
        # A sensor may mirror its picture, and then so does this basis.
        self.basis = np.column_stack([-left, ahead / np.linalg.norm(ahead), up])
        self.origin = origin
        self.unit = subject_distance(scene, Pose(origin, axes)) / PAGE_DISTANCE
        target = PAGE_DISTANCE * forward @ self.basis
        self.start = View((0.0, 0.0, 0.0), tuple(target.tolist()), (0.0, 0.0, 1.0), (640, 480))

    def keyframe(self, view: View) -> dict[str, list[float]]:
        """The view in the scene's space, as ``flythrough`` reads it."""
        origin, target, up = (self.basis @ v for v in (view.position, view.target, view.up))
        origin = self.origin + self.unit * origin
        target = self.origin + self.unit * target
        return {"origin": origin.tolist(), "target": target.tolist(), "up": up.tolist()}

    def aimed(self, view: View, size: tuple[int, int]) -> Window:
        rotation = self.basis @ look_at(view.position, view.target, view.up).rotation
        matrix = Pose(np.array(self.keyframe(view)["origin"]), rotation).matrix()
        self.parameters["to_world"] = mi.ScalarTransform4f(matrix.tolist())
        self.parameters.update()
        medium = medium_at(self.scene, self.viewpoint, matrix[:3, 3]) if self.media else None
        return Window(self.sensor, size, self._widening(view), medium)

    def _widening(self, view: View) -> float:
        """The window's width over that of the scene's own frame, which just fits into it."""
        return max(1.0, view.size[0] / view.size[1] / self.aspect)

    def flags(self, view: View) -> str:
        """Those with which ``render`` shows what the window does."""
        key = self.keyframe(view)
        half = np.tan(np.radians(self.fov / 2)) * self._widening(view)
        eye, up = (
            ",".join(f"{x:.7g}" for x in row)
            for row in (key["origin"] + key["target"], np.round(key["up"], 5) + 0)
        )
        fov = 2 * np.degrees(np.arctan(half))
        width, height = view.size
        return f"--look-at {eye} --up {up} --fov {fov:.5g} --size {width}x{height}"
