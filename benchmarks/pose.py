"""Recovering the camera's pose, or an object's place, from a photo, beside ``prb_projective``."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from common import camera, machine, parser, scene_files, table

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.animation.camera_path import sensor_pose
from neural_radiosity.cli.measure import render

TASKS = ("camera", "object")
SIZE = (128, 72)
START = (0.03, -0.02, 0.04, 0.06, -0.04)  # a shift over the distance in view, and two angles
OBJECT_START = (0.02, 0.01, 0.02)  # a shift over five diagonals; upwards, clear of a table
MARKS = (1 / 3, 2 / 3, 1.0)  # of the time
RATE = 0.006
FOLLOW_STEPS = 8
Mover = Callable[[Any], Any]  # applies the unknowns, and returns the parameters that they reach


def camera_mover(sensor: mi.Sensor, distance: float) -> Mover:
    params = mi.traverse(sensor)
    true_pose = mi.Transform4f(params["to_world"])

    def move(x: Any) -> Any:
        # It turns about what it sees. Turns about itself would look much like shifts.
        pose = true_pose.translate(distance * mi.Vector3f(x[0], x[1], x[2] + 1))
        pose = pose.rotate([0, 1, 0], dr.rad2deg(x[3])).rotate([1, 0, 0], dr.rad2deg(x[4]))
        params.update({"to_world": pose.translate([0, 0, -distance])})
        return params

    return move


def small_object(scene: mi.Scene, si: mi.SurfaceInteraction3f, distance: float) -> mi.Shape:
    """The mesh that fills most of the view, among those that are small beside the room."""
    small = [x for x in scene.shapes() if x.is_mesh() and not x.is_emitter()]
    small = [x for x in small if dr.norm(x.bbox().extents()) < distance / 6]
    return max(small, key=lambda x: np.mean(np.array(si.shape == mi.ShapePtr(x))))


def close_up(sensor: mi.Sensor, shape: mi.Shape) -> mi.Sensor:
    """From the same place, and twice as wide as the shape."""
    eye = sensor_pose(sensor).position.tolist()
    box = shape.bbox()
    fov = np.degrees(2 * dr.norm(box.extents()) / dr.norm(box.center() - eye))
    view = mi.ScalarTransform4f().look_at(eye, box.center(), [0, 1, 0])
    close = {"type": "perspective", "fov": float(fov), "to_world": view, "film": sensor.film()}
    return mi.load_dict(close)


def object_mover(scene: mi.Scene, shape: mi.Shape) -> Mover:
    size = 5 * dr.norm(shape.bbox().extents())
    shape.set_id("moved")  # it may have none
    params = mi.traverse(scene)
    key = "moved.vertex_positions"
    true_places = dr.unravel(mi.Point3f, params[key])

    def move(x: Any) -> Any:
        params.update({key: dr.ravel(true_places + size * mi.Vector3f(x[0], x[1], x[2]))})
        return params

    return move


def recover(
    scene: mi.Scene,
    sensor: mi.Sensor,
    move: Mover,
    start: tuple[float, ...],
    photo: Any,
    integrator: Any,
    spp: int,
    seconds: float,
) -> list[float]:
    """The unknowns' error over that at the start, at each mark, and the number of steps."""
    # Short memories, since there are few steps, and the first gradients are far the largest.
    unknowns = {str(i): mi.Float(x) for i, x in enumerate(start)}
    opt = mi.ad.Adam(lr=RATE, params=unknowns, beta_1=0.5, beta_2=0.9)
    darkness = 0.2 * float(np.median(photo))
    began = perf_counter()
    errors: list[float] = []
    step = 0
    while len(errors) < len(MARKS):
        params = move([opt[str(i)] for i in range(len(start))])
        image = mi.render(scene, params, sensor, integrator, seed=step, spp=spp)
        # The logarithm keeps windows from outweighing the room.
        dr.backward(dr.mean(dr.square(dr.log((image + darkness) / (photo + darkness))), axis=None))
        spent = (perf_counter() - began) / seconds
        opt.set_learning_rate(RATE * max(1 - spent, 0.01) ** 2)
        opt.step()
        step += 1
        while len(errors) < len(MARKS) and spent > MARKS[len(errors)]:
            found = [value[0] for _, value in opt.items()]
            errors.append(float(np.linalg.norm(found) / np.linalg.norm(start)))
    move([mi.Float(0)] * len(start))
    return [*errors, step]


def rows_of(args: argparse.Namespace, name: str, path: Path) -> list[list]:
    scene = mi.load_file(str(path), optimize=False, parallel=False)
    sensor = camera(sensor_pose(scene.sensors()[0]), *SIZE, "gaussian", sample_border=True)
    square = mi.Point2f(np.random.default_rng(0).random((2, 4096), np.float32))
    si = scene.ray_intersect(sensor.sample_ray(0.0, 0.5, square, mi.Point2f(0.5))[0])
    distance = float(np.median(np.array(si.t)))
    shape = small_object(scene, si, distance)
    tasks = {
        "camera": (sensor, camera_mover(sensor, distance), START),
        "object": (close_up(sensor, shape), object_mover(scene, shape), OBJECT_START),
    }
    tracer = NeuralRadiosityIntegrator(train_steps=400)
    rows = []
    for task in args.tasks:
        view, move, start = tasks[task]
        photo = mi.TensorXf(render(scene, tracer, args.photo_spp, 0, view))
        ours = NeuralRadiosityIntegrator(train_steps=args.first_steps, follow_steps=FOLLOW_STEPS)
        runs = [("ours", ours, 4 if task == "camera" else 8)]
        if task == "object" and args.spp:  # prb_projective has no derivative by the camera
            theirs = mi.load_dict({"type": "prb_projective", "max_depth": 32})
            runs.append(("prb_projective", theirs, args.spp))
        for label, integrator, spp in runs:
            errors = recover(scene, view, move, start, photo, integrator, spp, args.time)
            rows.append([name, task, label, *errors])
            print(rows[-1], flush=True)
    return rows


def main() -> None:
    options = parser(__doc__, "pose")
    options.add_argument("--time", type=float, default=60, help="with our first training")
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    options.add_argument("--first-steps", type=int, default=200, help="of our first training")
    options.add_argument("--spp", type=int, default=16, help="of prb_projective; 0 leaves it out")
    options.add_argument("--photo-spp", type=int, default=1024)
    args = options.parse_args()
    mi.set_variant(args.variant)
    rows = [row for name, path in scene_files(args).items() for row in rows_of(args, name, path)]
    marks = [f"{mark * args.time:.0f} s" for mark in MARKS]
    print(machine() + "\n\n" + table(["scene", "unknown", "", *marks, "steps"], rows))


if __name__ == "__main__":
    main()
