"""Error against wall time in recovering albedos from one picture, beside ``prb``."""

from __future__ import annotations

import argparse
from pathlib import Path
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from common import machine, parser, scene_files, table

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.cli.measure import render
from neural_radiosity.scenes import bundled_scene

SIZE = {"resx": 128, "resy": 96, "optimize": False}
START = 0.45
UNKNOWN_COLOURS = 3
MARKS = (0.25, 0.5, 1.0)  # of the time
Truths = dict[str, np.ndarray]


def camera_hits(scene: mi.Scene) -> mi.SurfaceInteraction3f:
    position = np.random.default_rng(0).random((2, 2**18), np.float32)
    ray, _ = scene.sensors()[0].sample_ray(0.0, 0.5, mi.Point2f(position), mi.Point2f(0.5))
    return scene.ray_intersect(ray)


def textures() -> tuple[mi.Scene, Truths, Truths]:
    """The example's scene, its true textures, and which of their texels the camera sees."""
    y, x = np.mgrid[0:1:48j, 0:1:48j][..., None]
    patterns = {
        "floor": 0.45 + 0.3 * np.sin(40 * np.hypot(x - 0.5, y - 0.5) + np.array([0, 1, 2])),
        "left": 0.45 + 0.3 * np.sin(25 * x + np.array([4, 2, 0])) * np.cos(12 * y),
    }
    scene = mi.load_file(str(bundled_scene("door-gap")), **SIZE)
    truths = {}
    seen = {}
    hits = camera_hits(scene)
    for shape in (each for each in scene.shapes() if each.id() in patterns):
        key = f"{shape.id()}.bsdf.reflectance.data"
        truths[key] = patterns[shape.id()]
        texture = {"type": "bitmap", "data": mi.TensorXf(truths[key]), "raw": True}
        shape.set_bsdf(mi.load_dict({"type": "diffuse", "reflectance": texture}))
        u, v = np.array(hits.uv)[:, np.array(hits.shape == mi.ShapePtr(shape))]
        seen[key] = np.histogram2d(v, u, 48, [(0, 1)] * 2)[0] >= 20
    return scene, truths, seen


def colours(path: Path) -> tuple[mi.Scene, Truths, Truths]:
    """The constant diffuse albedos that fill most of the picture."""
    scene = mi.load_file(str(path), **SIZE)
    params = mi.traverse(scene)
    hits = camera_hits(scene)
    shares = {}
    for bsdf in {shape.bsdf() for shape in scene.shapes()}:
        key = f"{bsdf.id()}.brdf_0.reflectance.value"
        if key in params and np.min(np.array(params[key])) > 0:
            shares[key] = np.mean(np.array(hits.bsdf() == mi.BSDFPtr(bsdf)))
    keys = sorted(shares, key=shares.__getitem__)[-UNKNOWN_COLOURS:]
    return scene, {k: np.ravel(params[k]) for k in keys}, dict.fromkeys(keys, np.ones(3, bool))


def recover(
    task: tuple[mi.Scene, Truths, Truths],
    photo: Any,
    integrator: Any,
    spp: int,
    rate: float,
    seconds: float,
) -> list[float]:
    """The mean error of the seen albedos at each mark. The rate falls to zero over the time."""
    scene, truths, seen = task
    params = mi.traverse(scene)
    opt = mi.ad.Adam(lr=rate)
    for key, truth in truths.items():
        opt[key] = type(params[key])(np.full(truth.shape, START, np.float32))
    params.update(opt)
    began = perf_counter()
    errors = []
    step = 0
    span = 0.0
    while len(errors) < len(MARKS):
        image = mi.render(scene, params, integrator=integrator, spp=spp, seed=step)
        dr.backward(dr.mean(dr.square((image - photo) / (photo + 0.1)), axis=None))
        left = max(seconds - (perf_counter() - began), 1e-9)
        span = span or left  # what compilation and the first training leave
        opt.set_learning_rate(rate * left / span)
        opt.step()
        for key in truths:
            opt[key] = dr.clip(opt[key], 0.03, 0.97)
        params.update(opt)
        dr.sync_thread()
        step += 1
        if perf_counter() - began > seconds * MARKS[len(errors)]:
            gaps = (
                np.abs(np.reshape(opt[k], t.shape) - t)[seen[k]].ravel() for k, t in truths.items()
            )
            errors.append(float(np.concatenate(list(gaps)).mean()))
    return [*errors, step]


def rows_of(
    args: argparse.Namespace, name: str, task: tuple[mi.Scene, Truths, Truths]
) -> list[list]:
    scene = task[0]
    # The unbiased mode converges to the picture of path, and sooner behind a door.
    tracer = NeuralRadiosityIntegrator(mode="unbiased", train_steps=500)
    photo = mi.TensorXf(render(scene, tracer, args.photo_spp))
    runs = [("ours", NeuralRadiosityIntegrator(train_steps=args.first_steps), 2, args.rate)]
    prb = mi.load_dict({"type": "prb", "max_depth": -1})
    runs += [("prb", prb, int(each.split(":")[0]), float(each.split(":")[1])) for each in args.prb]
    rows = []
    for label, integrator, spp, rate in runs:
        rows.append(
            [name, label, spp, rate, *recover(task, photo, integrator, spp, rate, args.time)]
        )
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    options = parser(__doc__, "inverse")
    options.add_argument("--time", type=float, default=60)
    options.add_argument("--first-steps", type=int, default=300, help="of our first training")
    options.add_argument("--rate", type=float, default=0.03, help="our learning rate")
    options.add_argument("--photo-spp", type=int, default=2048)
    options.add_argument("--prb", nargs="*", default=["4:0.02", "16:0.04"], metavar="SPP:RATE")
    args = options.parse_args()
    mi.set_variant(args.variant)
    args.output.mkdir(parents=True, exist_ok=True)
    if args.only:
        rows = [
            r
            for name, path in scene_files(args).items()
            for r in rows_of(args, name, colours(path))
        ]
    else:
        rows = rows_of(args, "door-gap", textures())
    marks = [f"{mark * args.time:g} s" for mark in MARKS]
    print(machine() + "\n\n" + table(["scene", "", "spp", "rate", *marks, "steps"], rows))


if __name__ == "__main__":
    main()
