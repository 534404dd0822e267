"""Write the lit scene as one glTF file, to walk through without Python."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base.files import require_writable
from neural_radiosity.cache.radiance_cache import load_for_rendering
from neural_radiosity.scenes.snapshot import SceneSnapshot

from . import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    parser.add_argument("--cache", required=True, help="a trained cache")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="a .glb")
    parser.add_argument(
        "--up", choices=tuple("xyz"), help="the scene's up axis (default: as its first camera's)"
    )
    arguments.add_exposure_argument(parser)
    arguments.add_mitsuba_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if Path(args.output).suffix.lower() != ".glb":
        raise NeuralRadiosityError(f"Cannot write '{args.output}' as glTF. End the name in .glb.")
    require_writable(args.output)
    try:
        from neural_radiosity.bake.baker import bake
    except ModuleNotFoundError as error:
        raise NeuralRadiosityError(
            f"Baking needs {error.name}. In a clone of this package, run: pip install '.[bake]'"
        ) from None
    snapshot = SceneSnapshot(arguments.open_scene(args))
    cache = load_for_rendering(args.cache)
    cache.check(snapshot)
    up = None if args.up is None else np.eye(3)["xyz".index(args.up)]
    bake(snapshot, cache.solution, args.output, args.exposure, progress=True, up=up)
    print(f"Wrote {args.output}: {Path(args.output).stat().st_size / 1e6:.1f} MB.")
