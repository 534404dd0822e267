"""Render a camera move from one cache."""

from __future__ import annotations

import argparse

from neural_radiosity import flythrough

from . import arguments
from .render import scene_options


def frame_range(text: str) -> range:
    first, colon, end = text.partition(":")
    if not (colon and first.isdecimal() and end.isdecimal()):
        raise argparse.ArgumentTypeError(f"expected FIRST:END, such as 0:50, not '{text}'")
    return range(int(first), int(end))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    parser.add_argument("--cache", required=True, help="a trained cache")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a .gif, an .mp4, or a folder"
    )
    parser.add_argument(
        "--frames", type=arguments.integer_from(1), default=60, help="of the path (default: 60)"
    )
    parser.add_argument(
        "--keyframes", metavar="JSON", help='a list of {"origin", "target"[, "up", "fov"]}'
    )
    parser.add_argument(
        "--range", type=frame_range, metavar="FIRST:END", help="render only FIRST <= frame < END"
    )
    parser.add_argument(
        "--format",
        choices=("exr", "png"),
        default="exr",
        help="of a folder's frames (default: exr)",
    )
    parser.add_argument("--fps", type=float, default=25, help="of a video (default: 25)")
    arguments.add_view_arguments(parser)
    arguments.add_tone_arguments(parser)
    arguments.add_mitsuba_arguments(parser)


def run(args: argparse.Namespace) -> None:
    scene = arguments.open_scene(args)
    options = scene_options(scene)
    flythrough(
        scene,
        args.cache,
        args.output,
        frames=args.frames,
        keyframes=args.keyframes,
        frame_range=args.range,
        sensor=args.sensor,
        spp=args.spp,
        mode=args.mode or options.get("mode", "auto"),
        hide_emitters=options["hide_emitters"],
        max_depth=options["max_depth"],
        image_format=args.format,
        fps=args.fps,
        exposure=args.exposure,
        filmic=args.filmic,
    )
    print(f"Wrote {args.output}.")
