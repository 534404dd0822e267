"""Train a cache for a scene."""

from __future__ import annotations

import argparse
import contextlib
import os
from pathlib import Path
from time import perf_counter
from typing import Any, TextIO

import mitsuba as mi

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityIntegrator
from neural_radiosity.animation.sensors import path_hints
from neural_radiosity.base.files import require_writable
from neural_radiosity.base.images import require_image_path, write_image
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.train import Trainer

from . import arguments

# the least time between previews, and their samples
PREVIEW_SECONDS = 5.0
PREVIEW_SPP = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    parser.add_argument("-o", "--output", required=True, metavar="CACHE", help="the .npz to write")
    origin = parser.add_mutually_exclusive_group()
    origin.add_argument(
        "--resume", action="store_true", help="go on with the run in CACHE; budgets are totals"
    )
    origin.add_argument("--start-from", metavar="OLD", help="fine-tune another cache")
    parser.add_argument("--keyframes", metavar="JSON", help="train for the views of a fly-through")
    parser.add_argument("--log", metavar="CSV", help="write each step's time and loss")
    parser.add_argument("--preview", metavar="IMAGE", help="keep a picture up to date")
    arguments.add_training_arguments(parser)
    arguments.add_mitsuba_arguments(parser)


class Monitor:
    """Writes the log and the preview as training goes."""

    def __init__(self, scene: mi.Scene, trainer: Trainer, log: TextIO | None, preview: str | None):
        self.scene = scene
        self.log = log
        self.preview = preview
        self.integrator: Any = NeuralRadiosityIntegrator(trainer.cache) if preview else None
        self.next_preview = 0.0
        if log and log.tell() == 0:
            log.write("step,seconds,loss\n")

    def __call__(self, trainer: Trainer, loss: float) -> None:
        if self.log:
            self.log.write(f"{trainer.steps},{trainer.seconds:.3f},{loss:.6g}\n")
        if perf_counter() >= self.next_preview:
            began = perf_counter()
            self.write_preview()
            # Large previews come less often, so that they take a tenth of the time at most.
            self.next_preview = began + max(PREVIEW_SECONDS, 10 * (perf_counter() - began))

    def write_preview(self) -> None:
        if self.preview:
            self.integrator.render(self.scene, spp=PREVIEW_SPP)
            write_image(self.preview, self.scene.sensors()[0].film().bitmap())


def _check_outputs(args: argparse.Namespace) -> None:
    paths = [path for path in (args.output, args.log, args.preview) if path is not None]
    for path in paths:
        require_writable(path)
    if args.preview:
        require_image_path(args.preview)
    if len({os.path.realpath(path) for path in (args.scene, *paths)}) <= len(paths):
        raise NeuralRadiosityError(
            "The scene, cache, log and preview need a file each. Rename one."
        )
    if args.resume and args.preset:
        raise NeuralRadiosityError("--resume keeps the run's own settings. Leave out --preset.")


def run(args: argparse.Namespace) -> None:
    _check_outputs(args)
    scene = arguments.open_scene(args)
    settings = arguments.given_settings(args)
    if args.preview:
        pick_sensor(scene, 0)
    if args.keyframes:
        settings["sensors"] = path_hints(scene, args.keyframes)
    loading = perf_counter() - args.began
    if args.resume:
        trainer = Trainer.resume(scene, args.output, **settings)
        if trainer.done:
            print(f"{args.output} is finished: give a larger --time or --steps to train on.")
    else:
        trainer = Trainer(scene, start_from=args.start_from, **settings)
        trainer.record.spend(loading)

    with contextlib.ExitStack() as stack:
        log = None
        if args.log:
            log = stack.enter_context(Path(args.log).open("a" if args.resume else "w", buffering=1))
        monitor = Monitor(scene, trainer, log, args.preview)
        try:
            trainer.run(args.output, callback=monitor)
        except BaseException as stop:
            if not isinstance(stop, Exception):
                print(f"Saved {args.output} at step {trainer.steps}. --resume goes on from there.")
            raise
        monitor.write_preview()
    print(f"Wrote {args.output}: {trainer.steps} steps in {trainer.seconds:.1f} s.")
