"""Flags that move or resize a scene's camera."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace

import mitsuba as mi
import numpy as np

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.animation.camera_path import look_at, sensor_pose
from neural_radiosity.animation.sensors import DEFAULT_FOV, MovableSensor, plain_camera
from neural_radiosity.plugin import pick_sensor

from . import arguments

LARGEST_SIDE = 2**14
MOST_PIXELS = 2**25  # a little more than 8K, whose film alone takes over 1 GB


def size(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)[xX](\d+)", text)
    if not found or not all(1 <= int(side) <= LARGEST_SIDE for side in found.groups()):
        raise argparse.ArgumentTypeError(f"expected WxH, up to {LARGEST_SIDE} each, not '{text}'")
    width = int(found[1])
    height = int(found[2])
    if width * height > MOST_PIXELS:
        raise argparse.ArgumentTypeError(f"expected at most {MOST_PIXELS} pixels, not '{text}'")
    return width, height


def angle(text: str) -> float:
    if not 0 < (degrees := arguments.finite(text)) < 180:
        raise argparse.ArgumentTypeError(f"expected degrees between 0 and 180, not '{text}'")
    return degrees


def add_camera_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("another view than the sensor's")
    group.add_argument(
        "--look-at", type=arguments.numbers(6), metavar="EX,EY,EZ,TX,TY,TZ", help="eye and target"
    )
    group.add_argument(
        "--up",
        type=arguments.numbers(3),
        metavar="X,Y,Z",
        help="(default: the axis nearest to the sensor's)",
    )
    group.add_argument("--fov", type=angle, metavar="DEGREES", help="across the picture")
    group.add_argument("--size", type=size, metavar="WxH", help="in pixels")


def chosen_sensor(args: argparse.Namespace, scene: mi.Scene) -> mi.Sensor:
    """The scene's sensor, as the flags change it. With ``--look-at``, the scene needs none."""
    if args.up and not args.look_at:
        raise NeuralRadiosityError("--up belongs to --look-at. Give that too.")
    sensor = None if args.look_at and not scene.sensors() else pick_sensor(scene, args.sensor)
    if sensor is not None and not (args.look_at or args.fov or args.size):
        return sensor
    pose = sensor_pose(sensor) if sensor else look_at((0, 0, 0), (0, 0, 1), (0, 1, 0), DEFAULT_FOV)
    if args.fov and pose.fov is None:
        raise NeuralRadiosityError("This sensor has no field of view. Leave out --fov.")
    if args.look_at:
        own = pose.rotation[:, 1]
        up = args.up or np.sign(own) * (np.arange(3) == np.argmax(np.abs(own)))
        try:
            pose = look_at(args.look_at[:3], args.look_at[3:], up, pose.fov)
        except ValueError:
            raise NeuralRadiosityError(
                "--look-at needs a target apart from the eye, and not straight along --up."
            ) from None
    pose = replace(pose, fov=args.fov or pose.fov)
    sensor = sensor or plain_camera(scene, pose, {"type": "hdrfilm"})
    if args.size:
        parameters = mi.traverse(sensor)
        parameters["film.size"] = args.size
        parameters.update()
    return MovableSensor(scene, sensor).at(pose) if args.look_at or args.fov else sensor
