"""Train a bundled scene, and picture it beside path tracing at equal frame time."""

from __future__ import annotations

import argparse

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.base.files import make_folder
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.train import Trainer
from neural_radiosity.train.metrics import image_errors

from . import arguments, figures, measure

SPP = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo", metavar="DIR", help="(default: demo)")
    parser.add_argument("--scene", default="door-gap", help=arguments.SCENE_HELP)
    parser.add_argument("--time", type=float, default=40, help="seconds of training (default: 40)")
    parser.add_argument(
        "--reference-spp", type=arguments.integer_from(2), default=3072, metavar="N",
        help="samples per pixel of the converged picture (default: 3072)",
    )  # fmt: skip
    arguments.add_mitsuba_arguments(parser)


def run(args: argparse.Namespace) -> None:
    scene = arguments.open_scene(args)
    sensor = pick_sensor(scene, 0)
    trainer = Trainer(scene, time=args.time)
    folder = make_folder(args.output)
    cache = trainer.run(folder / "cache.npz")

    ours, our_time = measure.timed_render(scene, NeuralRadiosityIntegrator(cache), SPP)
    traced, path_spp, path_time = measure.path_at_equal_time(scene, our_time)
    halves = measure.reference_halves(scene, sensor, args.reference_spp)

    panels = []
    for name, image, spp, seconds in (
        ("path", traced, path_spp, path_time),
        ("neural_radiosity", ours, SPP, our_time),
    ):
        error = image_errors(image, halves)["relmse"]
        figures_line = f"{spp} spp, {seconds * 1000:.0f} ms, relMSE {error:.2g}"
        print(f"{name:<18}{figures_line}")
        panels.append((f"{name}\n{figures_line}", image))
    panels.append((f"path, converged\n{args.reference_spp} spp", halves.mean(axis=0)))
    caption = f"The cache trained once, for {trainer.seconds:.0f} s, and serves every view."
    figures.picture_grid(folder / "demo.png", [panels], caption)
    print(f"Wrote {folder / 'demo.png'} and {folder / 'cache.npz'}.")
