"""Smooth camera moves: through keyframes, through a scene's sensors, or about one view."""

from __future__ import annotations

import contextlib
import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit.scalar import Matrix3f64, Quaternion4f64

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.files import PathLike

Keyframes = PathLike | Sequence[Mapping[str, Any]]

NON_CAMERAS = ("IrradianceMeter", "RadianceMeter", "DistantSensor", "BatchSensor")
SWAY = 0.08  # of the distance to what the camera looks at
KEYFRAME_FORM = '[{"origin": [x, y, z], "target": [x, y, z], "up": [0, 1, 0], "fov": 40}, ...]'


@dataclass
class Pose:
    position: np.ndarray
    rotation: np.ndarray  # columns: left, up, forward
    fov: float | None = None  # horizontal, in degrees

    def matrix(self) -> np.ndarray:
        matrix = np.eye(4)
        matrix[:3, :3] = self.rotation
        matrix[:3, 3] = self.position
        return matrix


def _vector(name: str, value: Any) -> np.ndarray:
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        vector = np.array(value, np.float64).reshape(3)
        if np.isfinite(vector).all():
            return vector
    raise ValueError(f"'{name}' must be three finite numbers, not {value!r}")


def look_at(origin: Any, target: Any, up: Any, fov: float | None = None) -> Pose:
    origin = _vector("origin", origin)
    forward = _vector("target", target) - origin
    up = _vector("up", up)
    left = np.cross(up, forward)
    if not np.isfinite(left).all() or not left.any():
        raise ValueError("'target' must differ from 'origin', and 'up' from the line of sight")
    if fov is not None and not (isinstance(fov, numbers.Real) and 0 < float(fov) < 180):
        raise ValueError(f"'fov' must be a number between 0 and 180, not {fov!r}")
    # From the origin, which keeps the direction exact far from it too.
    transform = mi.ScalarTransform4d().look_at((0, 0, 0), forward.tolist(), up.tolist())
    return Pose(origin, np.array(transform.matrix)[:3, :3], fov)


def sensor_matrix(sensor: mi.Sensor) -> np.ndarray:
    return np.array(sensor.world_transform().matrix, np.float64).reshape(4, 4)


def sensor_pose(sensor: mi.Sensor) -> Pose:
    matrix = sensor_matrix(sensor)
    parameters = mi.traverse(sensor)
    fov = float(np.ravel(parameters["x_fov"])[0]) if "x_fov" in parameters else None
    return look_at(matrix[:3, 3], matrix[:3, 3] + matrix[:3, 2], matrix[:3, 1], fov)


def _keyframe(number: int, key: Any) -> Pose:
    try:
        if not isinstance(key, Mapping):
            raise ValueError(f"it is {key!r}, and no object")
        if not {"origin", "target"} <= set(key) <= {"origin", "target", "up", "fov"}:
            raise ValueError(f"it has the entries {sorted(key)}")
        return look_at(**{"up": (0, 1, 0), **key})
    except ValueError as error:
        raise ValueError(f"in keyframe {number}, {error}") from None


def read_keyframes(source: Keyframes) -> list[Pose]:
    """Poses from a JSON file, or from the list that it would hold."""
    name = "the keyframes" if isinstance(source, list | tuple) else f"the keyframes in '{source}'"
    try:
        keys = source if isinstance(source, list | tuple) else json.loads(Path(source).read_bytes())  # type: ignore[arg-type]
        if not isinstance(keys, list | tuple) or len(keys) < 2:
            raise ValueError("a path needs a list of at least two")
        return [_keyframe(number, key) for number, key in enumerate(keys, 1)]
    except OSError as error:
        raise NeuralRadiosityError(f"Cannot read {name}: {error.strerror}.") from error
    except (ValueError, TypeError, RecursionError) as error:
        raise NeuralRadiosityError(
            f"Cannot use {name}: {error}. Write them as JSON: {KEYFRAME_FORM}"
        ) from error


def spline(points: np.ndarray, count: int) -> np.ndarray:
    """``count`` rows along the Catmull-Rom spline from the first row of ``points`` to the last."""
    tangents = np.gradient(points, axis=0)
    position = np.linspace(0, len(points) - 1, count)
    index = np.minimum(position.astype(int), len(points) - 2)
    t = (position - index)[:, None]
    blend = t * t * (3 - 2 * t)
    bend = t * (1 - t) * ((1 - t) * tangents[index] - t * tangents[index + 1])
    return (1 - blend) * points[index] + blend * points[index + 1] + bend


def _quaternion(rotation: np.ndarray) -> np.ndarray:
    return np.array(dr.matrix_to_quat(Matrix3f64(rotation.tolist())))


def _rotation(quaternion: np.ndarray) -> np.ndarray:
    unit = dr.normalize(Quaternion4f64(quaternion.tolist()))
    # By rows, since NumPy misreads the padding of a scalar 3 x 3 matrix.
    return np.array([list(row) for row in dr.quat_to_matrix(Matrix3f64, unit)])


def through(keys: list[Pose], count: int, default_fov: float | None) -> list[Pose]:
    """Poses that pass through ``keys`` at even intervals."""
    turns = np.array([_quaternion(key.rotation) for key in keys])
    for i in range(1, len(turns)):
        turns[i] *= np.copysign(1, turns[i] @ turns[i - 1])  # the shorter way round
    log_fovs = np.log([key.fov or default_fov or 1 for key in keys])
    rows = spline(np.column_stack([[key.position for key in keys], turns, log_fovs]), count)
    fovs = np.minimum(np.exp(rows[:, 7]), 179)
    return [
        Pose(row[:3], _rotation(row[3:7]), float(fov) if default_fov else None)
        for row, fov in zip(rows, fovs, strict=True)
    ]


def _distances(scene: mi.Scene, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
    unit = np.ascontiguousarray((directions / np.linalg.norm(directions, axis=1)[:, None]).T)
    start = mi.Point3f(origin.tolist())
    dr.make_opaque(start)
    hit = scene.ray_intersect_preliminary(mi.Ray3f(start, mi.Vector3f(unit.astype(np.float32))))
    return np.array(hit.t)[np.array(hit.is_valid())]


def _ring(pose: Pose) -> np.ndarray:
    left, up, _ = pose.rotation.T
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None]
    return np.cos(angles) * left + np.sin(angles) * up


def subject_distance(scene: mi.Scene, pose: Pose) -> float:
    """How far away the middle of the picture is."""
    cone = pose.rotation[:, 2] + _ring(pose) * np.linspace(0, 0.3, 64)[:, None]
    ahead = _distances(scene, pose.position, cone)
    return float(np.median(ahead)) if len(ahead) else 1.0


def sway(scene: mi.Scene, pose: Pose, count: int) -> list[Pose]:
    """A closed figure of eight that starts at ``pose``, keeps its subject, and avoids walls."""
    left, up, forward = pose.rotation.T
    depth = subject_distance(scene, pose)
    ring = _ring(pose)
    reach = min(SWAY * depth, 0.5 * _distances(scene, pose.position, ring).min(initial=np.inf))
    target = pose.position + depth * forward
    return [
        look_at(pose.position + reach * (np.sin(a) * left + np.sin(2 * a) * up / 4), target, up)
        for a in np.linspace(0, 2 * np.pi, count, endpoint=False)
    ]


def camera_path(
    scene: mi.Scene, sensor: mi.Sensor, count: int, keyframes: Keyframes | None
) -> list[Pose]:
    own = sensor_pose(sensor)
    if keyframes is not None:
        return through(read_keyframes(keyframes), count, own.fov)
    cameras = [each for each in scene.sensors() if each.class_name() not in NON_CAMERAS]
    if len(cameras) > 1:
        return through([sensor_pose(each) for each in cameras], count, own.fov)
    return sway(scene, own, count)


class CameraRig:
    """Moves a sensor, and puts it back when the ``with`` block ends."""

    def __init__(self, sensor: mi.Sensor) -> None:
        self.parameters = mi.traverse(sensor)
        if "to_world" not in self.parameters:
            raise NeuralRadiosityError(
                "This sensor cannot be moved. Use a perspective, thin-lens or orthographic one."
            )
        self.home = sensor_matrix(sensor)
        pose = sensor_pose(sensor)
        self.home_fov = pose.fov
        # An orthographic sensor's size, and any mirroring, are part of its transform.
        self.shape = pose.rotation.T @ self.home[:3, :3]

    def move(self, pose: Pose) -> None:
        self._set(Pose(pose.position, pose.rotation @ self.shape).matrix(), pose.fov)

    def _set(self, matrix: np.ndarray, fov: float | None) -> None:
        self.parameters["to_world"] = mi.ScalarTransform4f(matrix.tolist())
        if fov is not None and self.home_fov is not None:
            self.parameters["x_fov"] = fov
        self.parameters.update()

    def __enter__(self) -> CameraRig:
        return self

    def __exit__(self, *exception: object) -> None:
        self._set(self.home, self.home_fov)
