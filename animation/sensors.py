"""Sensors at new places. A camera that has left or entered a medium must know that."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.transport.media.surroundings import Viewpoint, medium_around

from .camera_path import CameraRig, Keyframes, Pose, read_keyframes, sensor_pose, through

DEFAULT_FOV = 45.0  # degrees, for a scene without a perspective camera
KINDS = {
    "PerspectiveCamera": "perspective",
    "ThinLensCamera": "thinlens",
    "OrthographicCamera": "orthographic",
}
LENS = ("near_clip", "far_clip", "aperture_radius", "focus_distance")
HINTS = 24  # views along a path that stand for it in training


def medium_at(scene: mi.Scene, viewpoint: Viewpoint, position: Any) -> mi.Medium | None:
    point = mi.Point3f(np.ravel(position).tolist())
    dr.make_opaque(point)
    return medium_around(scene, point, viewpoint)[0]


def lens_of(sensor: mi.Sensor) -> dict[str, float]:
    known = mi.traverse(sensor)
    return {key: float(np.ravel(known[key])[0]) for key in LENS if key in known}


def _in_medium(description: dict[str, Any], medium: mi.Medium | None) -> mi.Sensor:
    return mi.load_dict(description | ({} if medium is None else {"medium": medium}))


def plain_camera(scene: mi.Scene, pose: Pose, film: mi.Film | dict[str, Any]) -> mi.Sensor:
    to_world = mi.ScalarTransform4f(pose.matrix().tolist())
    description = {"type": "perspective", "fov": pose.fov or DEFAULT_FOV, "film": film}
    medium = medium_at(scene, Viewpoint.of(scene, scene.sensors()), pose.position)
    return _in_medium(description | {"to_world": to_world}, medium)


def path_hints(scene: mi.Scene, keyframes: Keyframes) -> list[mi.Sensor]:
    """Cameras along the path that ``flythrough`` takes through ``keyframes``."""
    home = scene.sensors()[0] if scene.sensors() else None
    width, height = home.film().size() if home else (4, 3)
    film = {"type": "hdrfilm", "width": 64, "height": max(1, 64 * height // width)}
    keys = read_keyframes(keyframes)
    fov = (home and sensor_pose(home).fov) or DEFAULT_FOV
    return [plain_camera(scene, pose, film) for pose in through(keys, max(HINTS, len(keys)), fov)]


class MovableSensor:
    """Moves a sensor, or a copy of it in another medium. The ``with`` block puts it back."""

    def __init__(self, scene: mi.Scene, sensor: mi.Sensor) -> None:
        self.scene = scene
        self.sensor = sensor
        self.rig = CameraRig(sensor)
        self.viewpoint = Viewpoint.of(scene, [sensor])
        self.copies = {sensor.get_medium(): (sensor, self.rig)}

    def at(self, pose: Pose) -> mi.Sensor:
        if (medium := medium_at(self.scene, self.viewpoint, pose.position)) not in self.copies:
            copy = self._copy(medium)
            self.copies[medium] = copy, CameraRig(copy)
        sensor, rig = self.copies[medium]
        rig.move(pose)
        return sensor

    def _copy(self, medium: mi.Medium | None) -> mi.Sensor:
        sensor = self.sensor
        fov = self.rig.home_fov
        description = {"type": KINDS.get(sensor.class_name(), "perspective"), **lens_of(sensor)}
        description |= {"film": sensor.film(), "sampler": sensor.sampler()}
        description |= {"to_world": mi.ScalarTransform4f(self.rig.home.tolist())}
        copy = _in_medium(description | ({"fov": fov} if fov else {}), medium)
        weights = (x.sample_ray_differential(0, 0.4, 0.5, 0.5)[1] for x in (sensor, copy))
        if sensor.class_name() not in KINDS or not np.allclose(*weights):
            raise NeuralRadiosityError(
                "This sensor cannot be moved into another medium. Use one of Mitsuba's cameras, "
                "and give its response curve to a 'specfilm'."
            )
        return copy

    def __enter__(self) -> MovableSensor:
        return self

    def __exit__(self, *exception: object) -> None:
        self.rig.__exit__()
