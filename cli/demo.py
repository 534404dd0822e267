"""Train a bundled scene, and picture it beside path tracing at equal frame time."""

from __future__ import annotations

import argparse

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.base.files import make_folder
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.scenes.loading import BUNDLED
from neural_radiosity.train import Trainer
from neural_radiosity.train.metrics import image_errors

from . import arguments, figures, measure
from .train import Monitor

SPP = 16  # of our frame; its time is what path gets
BUNDLED_DEFINES = {"resx": "640", "resy": "480", "sampler": "multijitter"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo", metavar="DIR", help="(default: demo)")
    parser.add_argument("--scene", default="door-gap", help=arguments.SCENE_HELP)
    parser.add_argument("--time", type=float, default=40, help="seconds of training (default: 40)")
    parser.add_argument(
        "--reference-spp", type=arguments.integer_from(2, arguments.MOST_SPP), metavar="N",
        help="add a reference of so many samples per pixel, and the errors; takes minutes",
    )  # fmt: skip
    arguments.add_mitsuba_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if args.scene in BUNDLED:
        args.defines = [*BUNDLED_DEFINES.items(), *args.defines]
    scene = arguments.open_scene(args)
    sensor = pick_sensor(scene, 0)
    trainer = Trainer(scene, time=args.time)
    folder = make_folder(args.output)
    picture = folder / "demo.png"
    print(f"{picture} shows the light as it is being solved.", flush=True)
    cache = trainer.run(folder / "cache.npz", callback=Monitor(scene, trainer, None, str(picture)))

    ours, our_time = measure.timed_render(scene, NeuralRadiosityIntegrator(cache), SPP)
    traced, path_spp, path_time = measure.path_at_equal_time(scene, our_time)
    spp = args.reference_spp
    halves = measure.reference_halves(scene, sensor, spp) if spp else None

    panels = []
    baseline = measure.baseline_name(scene)
    for name, image, spp, seconds in (
        (baseline, traced, path_spp, path_time),
        ("neural_radiosity", ours, SPP, our_time),
    ):
        line = f"{spp} spp, {seconds * 1000:.0f} ms"
        if halves is not None:
            line += f", relMSE {image_errors(image, halves)['relmse']:.2g}"
        print(f"{name:<18}{line}")
        panels.append((f"{name}\n{line}", image))
    if halves is not None:
        panels.append((f"{baseline}, converged\n{args.reference_spp} spp", halves.mean(axis=0)))
    caption = f"The cache trained once, for {trainer.seconds:.0f} s, and serves every view."
    figures.picture_grid(picture, [panels], caption)
    print(f"Wrote {picture} and {folder / 'cache.npz'}.")
