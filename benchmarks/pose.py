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

SIZE = (128, 72)
START = (0.03, -0.02, 0.04, 0.06, -0.04)  # a shift over the distance in view, and two angles
OBJECT_START = (0.02, 0.01, 0.02)  # upwards, since an object that sinks into a table is lost
MARKS = (1 / 3, 2 / 3, 1.0)  # of the time
RATE = 0.006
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


def object_mover(scene: mi.Scene, si: mi.SurfaceInteraction3f, distance: float) -> Mover:
    """Moves the mesh that fills most of the view, among those that are small beside the room."""
    small = [x for x in scene.shapes() if x.is_mesh() and not x.is_emitter()]
    small = [x for x in small if dr.norm(x.bbox().extents()) < distance / 6]
    shape = max(small, key=lambda x: np.mean(np.array(si.shape == mi.ShapePtr(x))))
    shape.set_id("moved")  # it may have none
    params = mi.traverse(scene)
    key = "moved.vertex_positions"
    true_places = dr.unravel(mi.Point3f, params[key])

    def move(x: Any) -> Any:
        params.update({key: dr.ravel(true_places + distance * mi.Vector3f(x[0], x[1], x[2]))})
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
    opt = mi.ad.Adam(lr=RATE, params={str(i): mi.Float(x) for i, x in enumerate(start)})
    darkness = 0.2 * float(np.median(photo))
    began = perf_counter()
    errors: list[float] = []
    step = 0
    while len(errors) < len(MARKS):
        params = move([opt[str(i)] for i in range(len(start))])
        image = mi.render(scene, params, sensor, integrator, seed=step, spp=spp)
        # Linear in the picture, so that its noise does not bias the gradient.
        dr.backward(dr.mean(dr.square((image - photo) / (photo + darkness)), axis=None))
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
    tracer = NeuralRadiosityIntegrator(mode="unbiased", train_steps=400)
    photo = mi.TensorXf(render(scene, tracer, args.photo_spp, 0, sensor))
    tasks = {
        "camera": (camera_mover(sensor, distance), START),
        "object": (object_mover(scene, si, distance), OBJECT_START),
    }
    rows = []
    for task in args.tasks:
        ours = NeuralRadiosityIntegrator(train_steps=args.first_steps)
        theirs = mi.load_dict({"type": "prb_projective", "max_depth": 32})
        runs = [("ours", ours, 4)]
        if task == "object":  # prb_projective has no derivative by the camera
            runs.append(("prb_projective", theirs, args.spp))
        for label, integrator, spp in runs:
            errors = recover(scene, sensor, *tasks[task], photo, integrator, spp, args.time)
            rows.append([name, task, label, *errors])
            print(rows[-1], flush=True)
    return rows


def main() -> None:
    options = parser(__doc__, "pose")
    options.add_argument("--time", type=float, default=45, help="with our first training")
    options.add_argument("--tasks", nargs="+", choices=("camera", "object"), default=["camera"])
    options.add_argument("--first-steps", type=int, default=200, help="of our first training")
    options.add_argument("--spp", type=int, default=16, help="of prb_projective")
    options.add_argument("--photo-spp", type=int, default=1024)
    args = options.parse_args()
    mi.set_variant(args.variant)
    rows = [row for name, path in scene_files(args).items() for row in rows_of(args, name, path)]
    marks = [f"{mark * args.time:.0f} s" for mark in MARKS]
    print(machine() + "\n\n" + table(["scene", "unknown", "", *marks, "steps"], rows))


if __name__ == "__main__":
    main()
