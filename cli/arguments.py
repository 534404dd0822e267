"""Arguments that several subcommands share, and what they open."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base.backend import DEFAULT_VARIANT, variant_problem
from neural_radiosity.cache.file import read_archive
from neural_radiosity.camera.modes import MODES
from neural_radiosity.film.frame import MOST_SPP
from neural_radiosity.scenes.graph import read_graph
from neural_radiosity.scenes.loading import BUNDLED, load_scene
from neural_radiosity.train.settings import PRESETS, Settings
from neural_radiosity.viewer.controls import Controls

SCENE_HELP = f"a Mitsuba XML file, or one of {', '.join(BUNDLED)}"
SETTINGS = {field.name: field for field in dataclasses.fields(Settings)}


LARGEST_NUMBER = 1e12  # single precision can still square it


def integer_from(least: int, most: int = 2**32 - 1) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(
                f"expected an integer of {least} or more, up to {most}, not '{text}'"
            )
        return int(text)

    return integer


def finite(text: str) -> float:
    try:
        value = float(text)
        if abs(value) <= LARGEST_NUMBER:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number within ±{LARGEST_NUMBER:g}, not '{text}'")


def positive(text: str) -> float:
    value = finite(text)
    if value < 1 / LARGEST_NUMBER:
        raise argparse.ArgumentTypeError(f"expected a number above 0, not '{text}'")
    return value


def stops(text: str) -> float:
    value = finite(text)
    if abs(value) > 60:
        raise argparse.ArgumentTypeError(f"expected stops from -60 to 60, not '{text}'")
    return value


def numbers(count: int) -> Callable[[str], list[float]]:
    def listed(text: str) -> list[float]:
        parts = text.split(",")
        if len(parts) != count:
            raise argparse.ArgumentTypeError(
                f"expected {count} numbers with commas between, not '{text}'"
            )
        return list(map(finite, parts))

    return listed


def add_exposure_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--exposure", type=stops, default=0.0, metavar="STOPS", help="each doubles the brightness"
    )


def add_tone_arguments(parser: argparse.ArgumentParser) -> None:
    add_exposure_argument(parser)
    parser.add_argument(
        "--filmic", action="store_true", help="roll highlights off, and do not clip"
    )


def definition(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"expected key=value, not '{text}'")
    return key, value


def add_mitsuba_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("as in the mitsuba command")
    group.add_argument(
        "-D", "--define", dest="defines", type=definition, action="append", default=[],
        metavar="KEY=VALUE", help="set a $parameter of the scene",
    )  # fmt: skip
    add_variant_arguments(group)


def add_variant_arguments(group: Any) -> None:
    group.add_argument("-m", dest="variant", help=f"Mitsuba variant (default: {DEFAULT_VARIANT})")
    group.add_argument(
        "-t", "--threads", type=integer_from(1, 1024), help="threads (default: all cores)"
    )


def add_view_arguments(parser: argparse.ArgumentParser, spp: int = 0, mode: bool = True) -> None:
    default = spp or "the sensor's"
    parser.add_argument(
        "--spp",
        type=integer_from(1, MOST_SPP),
        default=spp,
        help=f"samples per pixel (default: {default})",
    )
    parser.add_argument("--sensor", type=integer_from(0), default=0, help="index of the sensor")
    if mode:
        parser.add_argument("--mode", choices=tuple(MODES), help="render mode (default: auto)")


def add_setting_arguments(parser: Any, names: list[str]) -> None:
    for name in names:
        rules = SETTINGS[name].metadata
        default = SETTINGS[name].default
        how = {"type": rules["kind"], "choices": rules["choices"]}
        if rules["kind"] is bool:
            how = {"action": argparse.BooleanOptionalAction}
        elif not rules["choices"]:
            how["metavar"] = "N" if rules["kind"] is int else "X"
        shown = f"{default:g}" if isinstance(default, float) else default
        text = rules["help"] + ("" if default is None else f" (default: {shown})")
        parser.add_argument("--" + name.replace("_", "-"), help=text, **how)


def add_training_arguments(parser: argparse.ArgumentParser, without: tuple[str, ...] = ()) -> None:
    parser.add_argument("--preset", choices=tuple(PRESETS), help="the settings to start from")
    group = parser.add_argument_group("settings (without --time or --steps: 60 seconds)")
    leading = ["time", "steps", "seed", "loss", "norm", "weight"]
    names = leading + [name for name in SETTINGS if name not in leading]
    add_setting_arguments(group, [name for name in names if name not in without])


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    names = (*SETTINGS, "preset")
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def given_budget(args: argparse.Namespace) -> dict[str, Any]:
    budget = {"train_time": args.time, "train_steps": args.steps}
    return {} if (args.time, args.steps) == (None, None) else budget


def set_variant(args: argparse.Namespace) -> None:
    """Set that and the threads."""
    variant = args.variant or DEFAULT_VARIANT
    if variant not in mi.variants():
        raise NeuralRadiosityError(f"Mitsuba has no variant '{variant}'. Use '{DEFAULT_VARIANT}'.")
    if problem := variant_problem(variant):
        raise NeuralRadiosityError(problem)
    try:
        mi.set_variant(variant)
    except (ImportError, AttributeError) as error:
        raise NeuralRadiosityError(
            f"The variant '{variant}' does not start on this machine. Use '{DEFAULT_VARIANT}'."
        ) from error
    if args.threads:
        dr.set_thread_count(args.threads)


def open_scene(args: argparse.Namespace, repeat_edits: bool = True) -> mi.Scene:
    """Set the variant, and load the scene, as edited for its ``--cache``."""
    set_variant(args)
    scene = load_scene(args.scene, dict(args.defines))
    if (cache := getattr(args, "cache", None)) and Path(cache).exists() and repeat_edits:
        edits = read_archive(cache).header["training"]["edits"]
        if edits:
            Controls(read_graph(scene)).apply(edits)
            print(f"Applied the viewer's edits that {cache} holds.")
    return scene
