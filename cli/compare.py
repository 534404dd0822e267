"""Train several losses on equal terms, and compare their errors."""

from __future__ import annotations

import argparse
import csv
import json
import zlib
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np

from neural_radiosity.base.files import make_folder, replacing
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.train.metrics import relative_error_map
from neural_radiosity.train.settings import override, preset_values

from . import arguments, figures
from .experiment import Arrays, kept, measured_run, read_reference, view_checksum
from .measure import reference_halves


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    parser.add_argument("-o", "--output", default="comparison", metavar="DIR", help="the folder")
    parser.add_argument(
        "--losses", "--loss", nargs="+", action="extend", metavar="LOSS[:SETTING=VALUE...]",
        help="such as weighted-dual-buffer:weight=0.25 (default: semi-gradient full-gradient)",
    )  # fmt: skip
    parser.add_argument("--reference", help="an .exr, or .npz halves (default: path-trace one)")
    parser.add_argument(
        "--reference-spp", type=arguments.integer_from(2, arguments.MOST_SPP),
        default=1024, metavar="N",
        help="samples per pixel of a path-traced reference (default: 1024)",
    )  # fmt: skip
    parser.add_argument(
        "--checkpoints", type=arguments.integer_from(1, 10_000), default=6, metavar="N",
        help="measurements per run (default: 6)",
    )  # fmt: skip
    arguments.add_view_arguments(parser, spp=64, mode=False)
    arguments.add_training_arguments(parser, without=("loss",))
    arguments.add_mitsuba_arguments(parser)


def run_settings(label: str, shared: dict[str, Any]) -> dict[str, Any]:
    """The checked settings that a label such as ``semi-gradient:norm=mae`` stands for."""
    loss, *changes = label.split(":")
    settings = shared | {"loss": loss}
    for change in changes:
        name, _, text = change.partition("=")
        try:
            settings[name.replace("-", "_")] = json.loads(text.lower())
        except ValueError:
            settings[name.replace("-", "_")] = text
    # Refuse bad values before any run starts.
    preset = preset_values(settings.get("preset", "default"), settings)
    override(preset, {name: value for name, value in settings.items() if name != "preset"})
    return settings


def write_tables(folder: Path, rows: list[dict[str, Any]]) -> None:
    with replacing(folder / "metrics.json") as draft:
        draft.write_text(json.dumps(rows, indent=1))
    with replacing(folder / "metrics.csv") as draft, draft.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def write_report(folder: Path, results: dict[str, Arrays], reference: np.ndarray) -> None:
    runs = {label: json.loads(result["rows"].item()) for label, result in results.items()}
    write_tables(folder, [{"loss": label, **row} for label, rows in runs.items() for row in rows])
    figures.convergence_plot(folder / "convergence.png", runs)
    truth = reference.mean(axis=0)
    grid = []
    print(f"{'loss':<36}{'steps':>7}{'ms/step':>9}{'MSE':>10}{'MAPE':>10}{'RelMSE':>10}")
    for label, result in results.items():
        lhs, rhs = runs[label][-2:]
        errors = "".join(f"{lhs[metric]:>10.3g}" for metric in figures.METRICS)
        print(f"{label:<36}{lhs['steps']:>7}{lhs['step_seconds'] * 1000:>9.1f}{errors}")
        grid.append([
            (f"{label}\nLHS, RelMSE {lhs['relmse']:.2g}", result["lhs"]),
            (f"RHS, RelMSE {rhs['relmse']:.2g}", result["rhs"]),
            ("reference", truth),
            ("error of the LHS", relative_error_map(result["lhs"], truth)),
            ("error of the RHS", relative_error_map(result["rhs"], truth)),
        ])  # fmt: skip
    figures.picture_grid(folder / "pictures.png", grid)


def _result(
    args: argparse.Namespace,
    scene: mi.Scene,
    reference: np.ndarray,
    label: str,
    settings: dict[str, Any],
) -> Arrays:
    sensor = pick_sensor(scene, args.sensor)

    def train() -> Arrays:
        _, rows, images = measured_run(
            scene, sensor, reference, settings, args.checkpoints, args.spp, label
        )
        return {"rows": np.array(json.dumps(rows)), **images}

    recipe = {
        "view": [view_checksum(scene, sensor), zlib.crc32(reference.tobytes())],
        "measurement": [args.checkpoints, args.spp],
        "settings": settings,
    }
    return kept(Path(args.output, f"run-{label.replace(':', '_')}.npz"), recipe, train)


def run(args: argparse.Namespace) -> None:
    labels = [label for entry in args.losses or () for label in entry.split(",")]
    shared = arguments.given_settings(args)
    runs = {
        name: run_settings(name, shared) for name in labels or ("semi-gradient", "full-gradient")
    }
    scene = arguments.open_scene(args)
    sensor = pick_sensor(scene, args.sensor)
    reference = read_reference(args.reference, sensor) if args.reference else None
    folder = make_folder(args.output)
    if reference is None:
        reference = kept(
            folder / "reference.npz",
            {"view": view_checksum(scene, sensor), "spp": args.reference_spp},
            lambda: {"halves": reference_halves(scene, sensor, args.reference_spp)},
        )["halves"]

    results = {label: _result(args, scene, reference, label, runs[label]) for label in runs}
    write_report(folder, results, reference)
    print(f"Wrote metrics.csv, metrics.json, convergence.png and pictures.png in {folder}.")
