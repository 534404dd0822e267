"""Show what a cache is, how it was trained, and how well it solves its scene."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityIntegrator
from neural_radiosity.base.images import require_image_path, write_image
from neural_radiosity.cache.file import Archive, read_archive
from neural_radiosity.cache.radiance_cache import from_archive
from neural_radiosity.nn.channels import COLOUR_KINDS
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.train.metrics import image_errors, relative_error_map

from . import arguments, figures
from .measure import render


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cache", metavar="CACHE")
    parser.add_argument("--scene", help="check the cache against it, and picture the residual")
    parser.add_argument(
        "-o", "--output", metavar="IMAGE",
        help="a .png figure, or an .exr of LHS - RHS (default: CACHE-residual.png)",
    )  # fmt: skip
    arguments.add_view_arguments(parser, spp=64, mode=False)
    arguments.add_mitsuba_arguments(parser)


def _listing(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in values.items()
    )


def _contents(fingerprint: dict[str, np.ndarray]) -> str:
    if not fingerprint:
        return "not recorded; the residual decides whether a scene is the cache's"
    return f"{len(fingerprint['materials'])} material(s), {len(fingerprint['lights'])} light(s)"


def describe(archive: Archive) -> dict[str, str]:
    header = archive.header
    training = header["training"]
    bounds = header["bounds"]
    architecture = header["architecture"]
    state = "stopped early" if training["interrupted"] else "trained"
    check = training["brightness"]
    return {
        "format": f"version {header['format_version']}, Mitsuba {training['mitsuba']}",
        "colour": COLOUR_KINDS[header["channels"]],
        "weights": f"{sum(array.size for array in archive.group('weights').values()):,}",
        "scene": _contents(archive.group("fingerprint")),
        "bounds": f"centre {np.round(bounds['center'], 4).tolist()}, radius {bounds['radius']:.4g}",
        state: f"{training['steps']} steps in {training['seconds']:.1f} s",
        "resumable": "yes" if archive.group("optimizer") else "no",
        "brightness": f"{check[0]:.1%} +- {check[1]:.1%} of traced paths" if check else "unchecked",
        "faults": f"{training['dropped_samples']} non-finite samples dropped, "
        f"{training['recoveries']} recoveries from divergence",
        "architecture": _listing(architecture),
        "settings": _listing(
            {
                k: v
                for k, v in training["settings"].items()
                if k not in architecture and v is not None
            }
        ),
    }


def run(args: argparse.Namespace) -> None:
    if args.output and not args.scene:
        raise NeuralRadiosityError("A picture of the residual needs the scene. Add --scene SCENE.")
    archive = read_archive(args.cache)
    for name, text in describe(archive).items():
        print(textwrap.fill(f"{name:<14}{text}", 100, subsequent_indent=" " * 14))
    if not args.scene:
        return

    output = Path(args.output or f"{Path(args.cache).with_suffix('')}-residual.png")
    require_image_path(output)
    scene = arguments.open_scene(args)
    sensor = pick_sensor(scene, args.sensor)
    cache = from_archive(archive, args.cache)
    lhs = render(scene, NeuralRadiosityIntegrator(cache, mode="lhs"), args.spp, sensor=sensor)
    one_bounce = NeuralRadiosityIntegrator(cache, mode="rhs")
    halves = np.stack([render(scene, one_bounce, args.spp, seed, sensor) for seed in (1, 2)])
    rhs = halves.mean(axis=0)
    errors = image_errors(lhs, halves)
    if output.suffix.lower() == ".exr":
        write_image(output, lhs - rhs)
    else:
        panels = [("LHS: the cache", lhs), ("RHS: one bounce, then the cache", rhs)]
        figures.picture_grid(output, [[*panels, ("LHS - RHS", relative_error_map(lhs, rhs))]])
    print(f"{'residual':<14}relMSE {errors['relmse']:.2g}, LHS/RHS {errors['brightness']:.3f}")
    print(f"Wrote {output}.")
