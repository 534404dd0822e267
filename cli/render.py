"""Render a picture. Without a cache, train one first."""

from __future__ import annotations

import argparse
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.base.arrays import fields_of
from neural_radiosity.base.errors import warn
from neural_radiosity.base.images import LINEAR, ToneMap, require_image_path, write_image
from neural_radiosity.base.internals import max_depth_of
from neural_radiosity.cache.radiance_cache import load_for_rendering

from . import arguments
from .camera import add_camera_arguments, chosen_sensor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    parser.add_argument("-o", "--output", required=True, metavar="IMAGE", help="an .exr or .png")
    parser.add_argument("--cache", help="a trained cache (default: the one that the scene names)")
    arguments.add_view_arguments(parser)
    add_camera_arguments(parser)
    arguments.add_tone_arguments(parser)
    parser.add_argument("--seed", type=arguments.integer_from(0), default=0, help="of the samples")
    arguments.add_setting_arguments(parser.add_argument_group("without a cache"), ["time", "steps"])
    arguments.add_mitsuba_arguments(parser)


def scene_options(scene: mi.Scene) -> dict[str, Any]:
    """What the scene's own integrator asks for, as arguments of ours."""
    integrator: Any = scene.integrator()
    if isinstance(integrator, NeuralRadiosityIntegrator):
        return dict(fields_of(scene.integrator()._options))
    return {
        "hide_emitters": bool(getattr(integrator, "hide_emitters", False)),
        "max_depth": max_depth_of(integrator),
    }


def _wraps_ours(integrator: mi.Integrator | None) -> bool:
    ours = isinstance(integrator, NeuralRadiosityIntegrator)
    return not ours and NeuralRadiosityIntegrator.__name__ in str(integrator)


def run(args: argparse.Namespace) -> None:
    require_image_path(args.output)
    tone_map = ToneMap(args.exposure, args.filmic)
    if tone_map != LINEAR and args.output.lower().endswith(".exr"):
        warn("An EXR stays linear, so --exposure and --filmic have no effect. Write a .png.")
    scene = arguments.open_scene(args)
    sensor = chosen_sensor(args, scene)
    options = scene_options(scene) | arguments.given_budget(args)
    if args.cache is not None:
        options["cache"] = load_for_rendering(args.cache)
    if args.mode:
        options["mode"] = args.mode
    integrator: Any = NeuralRadiosityIntegrator(**options)
    if _wraps_ours(scene.integrator()):
        if options == scene_options(scene):
            integrator = scene.integrator()
        else:
            warn("These flags replace the scene's nested integrators, so no AOVs are written.")

    began = perf_counter()
    # mi.render would wrap our errors. The film is developed once, below.
    integrator.render(scene, sensor, args.seed, args.spp, develop=False)
    dr.flush_malloc_cache()  # a large film's copies would add to what the frame has left behind
    bitmap = sensor.film().bitmap()
    dr.flush_malloc_cache()
    write_image(args.output, bitmap, tone_map)
    print(f"Wrote {args.output} in {perf_counter() - began:.1f} s.")
