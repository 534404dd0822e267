"""Small pictures from the scene's view and a reverse one, and all modes' speed beside ``path``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from common import (
    SAMPLERS,
    Case,
    machine,
    open_case,
    parser,
    race,
    scene_files,
    table,
    traced_reference,
    trained,
    with_sampler,
)
from reverse import reverse_view

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.cli.measure import path_tracer, render
from neural_radiosity.scenes.graph import read_graph
from neural_radiosity.scenes.media import scatters
from neural_radiosity.train.metrics import image_errors

SPP = 64
REVERSE_SPP = 2048
Row = dict[str, Any]


def mean_error(images: list[np.ndarray], halves: np.ndarray, metric: str = "relmse") -> float:
    return float(np.mean([image_errors(image, halves)[metric] for image in images]))


def against_path(case: Case, cache: Path) -> Row:
    """``path`` runs with each sampler, and the one with the least error for its time counts."""
    modes = ("auto", "unbiased")
    runners = {
        mode: (NeuralRadiosityIntegrator(cache, mode=mode), case.sensor, SPP) for mode in modes
    }
    baseline = "volpath" if scatters(read_graph(case.scene)) else "path"
    for sampler in SAMPLERS:
        sensor = with_sampler(case.sensor, sampler)
        runners[sampler] = path_tracer(sensor, baseline), sensor, SPP
    results = race(case.scene, runners, rounds=2)
    errors = {name: mean_error(images, case.halves) for name, (images, _) in results.items()}
    costs = {name: errors[name] * seconds for name, (_, seconds) in results.items()}
    best = min(SAMPLERS, key=costs.__getitem__)
    return {
        "frame (s)": results["auto"][1],
        "path's sampler": best,
        "path frame (s)": results[best][1],
        "path relMSE": errors[best],
        "speed-up": costs[best] / costs["auto"],
        "unbiased over path": costs["unbiased"] / costs[best],
    }


def reverse_error(case: Case, cache: Path) -> float:
    sensor = reverse_view(case)
    file = cache.parent / f"{case.name}-reverse.npz"
    halves = traced_reference(file, case.scene, sensor, REVERSE_SPP)
    image = render(case.scene, NeuralRadiosityIntegrator(cache), SPP, sensor=sensor)
    return mean_error([image], halves)


def errors(case: Case, cache: Path, reverse: bool) -> Row:
    integrator = NeuralRadiosityIntegrator(cache)
    images = [render(case.scene, integrator, SPP, seed) for seed in range(3)]
    return {
        "relMSE": mean_error(images, case.halves),
        "brightness": mean_error(images, case.halves, "brightness"),
        "reverse view relMSE": reverse_error(case, cache) if reverse else "",
        "peak GB": float(cache.with_suffix(".memory").read_text()),
    }


def main() -> None:
    options = parser(__doc__, "speed")
    options.add_argument("--time", type=float, default=60, help="of training")
    options.add_argument(
        "--reverse", nargs="+", default=[], metavar="NAME", help="with a reverse view"
    )
    args = options.parse_args()
    rows = []
    for name, path in scene_files(args).items():
        case = open_case(args, name, path)
        cache = trained(args, name, path, args.time)
        rows.append(
            {"scene": name} | errors(case, cache, name in args.reverse) | against_path(case, cache)
        )
        report = machine() + "\n\n" + table(list(rows[0]), (list(row.values()) for row in rows))
        (args.output / "thumbnails.md").write_text(report)
    print(report)


if __name__ == "__main__":
    main()
