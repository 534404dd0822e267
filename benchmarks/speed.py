"""Error, frame time and memory of the defaults, beside ``path`` with and without a denoiser."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import mitsuba as mi
import numpy as np
from common import (
    Case,
    cache_file,
    camera,
    gigabytes,
    machine,
    open_case,
    parser,
    scene_files,
    table,
    traced_reference,
)
from views import reverse_view

from neural_radiosity import NeuralRadiosityIntegrator, RadianceCache
from neural_radiosity.camera_path import sensor_pose
from neural_radiosity.cli.measure import path_tracer, render
from neural_radiosity.train.metrics import image_errors

SPP = 64
REVERSE_SPP = 4096
DENOISED_WIDTH = 640
HD_PIXELS = 1280 * 720
# A child inherits its parent's peak memory, so a small process stands in between.
LAUNCHER = """import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
Row = dict[str, Any]


def run_command(*arguments: object) -> float:
    """Run our command with no compiled kernels at hand; return its peak memory in GB."""
    command = [sys.executable, "-m", "neural_radiosity.cli", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as home:
        output = subprocess.check_output(
            [sys.executable, "-c", LAUNCHER, *command], env=os.environ | {"HOME": home}
        )
    return gigabytes(int(output.split()[-1]))


def race(
    case: Case, sensor: mi.Sensor, runners: dict[str, tuple[Any, int]], rounds: int
) -> dict[str, tuple[list[np.ndarray], float]]:
    """Pictures and the best frame time of each runner. They take turns, as machines drift."""
    images: dict[str, list[np.ndarray]] = {name: [] for name in runners}
    times = dict.fromkeys(runners, np.inf)
    for seed in range(rounds):
        for name, (integrator, spp) in runners.items():
            began = perf_counter()
            images[name].append(render(case.scene, integrator, spp, seed, sensor))
            times[name] = min(times[name], perf_counter() - began)
    return {name: (images[name], times[name]) for name in runners}


def mean_error(images: list[np.ndarray], halves: np.ndarray, metric: str = "relmse") -> float:
    return float(np.mean([image_errors(image, halves)[metric] for image in images]))


def against_path(case: Case, cache: Path) -> Row:
    runners = {
        mode: (NeuralRadiosityIntegrator(cache, mode=mode), SPP) for mode in ("auto", "unbiased")
    }
    results = race(case, case.sensor, runners | {"path": (path_tracer(), SPP)}, rounds=4)
    errors = {name: mean_error(images, case.halves) for name, (images, _) in results.items()}
    costs = {name: errors[name] * seconds for name, (_, seconds) in results.items()}
    return {
        "frame": results["auto"][1],
        "path error": errors["path"],
        "path frame": results["path"][1],
        "speed-up": costs["path"] / costs["auto"],
        "unbiased error": errors["unbiased"],
        "unbiased frame": results["unbiased"][1],
        "unbiased ratio": costs["unbiased"] / costs["path"],
    }


def filtered_down(image: np.ndarray, factor: int) -> np.ndarray:
    """What a film with a tent filter and ``factor`` times fewer pixels across would show."""

    def weights(size: int) -> np.ndarray:
        offsets = (np.arange(size) + 0.5) / factor - (np.arange(size // factor) + 0.5)[:, None]
        tent = np.maximum(1 - np.abs(offsets), 0)
        return tent / tent.sum(axis=1, keepdims=True)

    height, width, _ = image.shape
    return np.einsum("ay,yxc,bx->abc", weights(height), image, weights(width), optimize=True)


def against_denoiser(case: Case, cache: Path) -> dict[str, tuple[float, float]]:
    """Error and frame time, scaled to 1280x720, of frames at least 640 pixels across."""
    from denoiser import DenoisedPath

    height, width = case.halves.shape[1:3]
    factor = -(-DENOISED_WIDTH // width)
    width, height = factor * width, factor * height
    sensor = camera(sensor_pose(case.sensor), width, height, "box")
    ours, theirs = NeuralRadiosityIntegrator(cache), DenoisedPath(width, height)
    runners = {"ours 16": (ours, 16), "denoised 1": (theirs, 1), "denoised 8": (theirs, 8)}
    return {
        name: (
            mean_error([filtered_down(image, factor) for image in images], case.halves),
            seconds * HD_PIXELS / (width * height),
        )
        for name, (images, seconds) in race(case, sensor, runners, rounds=2).items()
    }


def reverse_error(case: Case, cache: Path) -> float:
    sensor = reverse_view(case)
    file = cache.parent / f"{case.name}-reverse.npz"
    halves = traced_reference(file, case.scene, sensor, REVERSE_SPP)
    image = render(case.scene, NeuralRadiosityIntegrator(cache), SPP, sensor=sensor)
    return mean_error([image], halves)


def train(case: Case, seconds: float, cache: Path) -> Row:
    memory = run_command("train", case.path, "-o", cache, "--time", seconds)
    integrator = NeuralRadiosityIntegrator(cache)
    images = [render(case.scene, integrator, SPP, seed) for seed in range(3)]
    return {
        "seconds": seconds,
        "steps": RadianceCache.load(cache).training["steps"],
        "relMSE": mean_error(images, case.halves),
        "brightness": mean_error(images, case.halves, "brightness"),
        "reverse view relMSE": reverse_error(case, cache),
        "peak GB": memory,
    }


def frames_to_pay_off(training: float, ours: float, theirs: float) -> object:
    return int(np.ceil(training / (theirs - ours))) if theirs > ours else "never"


def report(results: dict[str, Row], training: float) -> str:
    runs = [{"scene": name, **run} for name, row in results.items() for run in row["training"]]
    text = machine() + "\n\n" + table(list(runs[0]), (list(run.values()) for run in runs))
    frames, unbiased, denoised = [], [], []
    for name, row in results.items():
        if "frame" not in row:
            continue
        hd = row["frame"] * HD_PIXELS / row["pixels"]
        payoff = frames_to_pay_off(training, hd, hd * row["speed-up"])
        path = [row["path error"], row["path frame"]]
        frames.append([name, row["frame"], *path, row["speed-up"], payoff])
        unbiased.append([name, *(row[f"unbiased {k}"] for k in ("error", "frame", "ratio"))])
        (error, seconds), *rivals = row["denoiser"].values()
        as_good = [time for rival_error, time in rivals if rival_error <= error]
        payoff = frames_to_pay_off(training, seconds, min(as_good, default=rivals[-1][1]))
        cells = [f"{e:.2g} in {t:.1f} s" for e, t in row["denoiser"].values()]
        denoised.append(
            [name, *cells, payoff if as_good or payoff == "never" else f"at most {payoff}"]
        )
    if frames:
        header = [
            "scene",
            "frame (s)",
            "path relMSE",
            "path frame (s)",
            "speed-up",
            "paid off after",
        ]
        text += "\n" + table(header, frames)
        header = ["scene", "ours, 16 spp", "denoised, 1 spp", "denoised, 8 spp", "paid off after"]
        text += "\n" + table(header, denoised)
        header = ["scene", "unbiased relMSE", "frame (s)", "relMSE at equal time, over path's"]
        text += "\n" + table(header, unbiased)
    return text


def measure(args: argparse.Namespace, case: Case) -> Row:
    caches = {time: cache_file(args, case, time) for time in sorted(args.times)}
    row: Row = {"training": [train(case, time, cache) for time, cache in caches.items()]}
    if not args.training_only:
        cache = caches[max(caches)]
        row |= against_path(case, cache) | {"pixels": case.halves[0, ..., 0].size}
        row["denoiser"] = against_denoiser(case, cache)
    return row


def main() -> None:
    options = parser(__doc__, "speed")
    options.add_argument("--times", type=float, nargs="+", default=[20, 60], help="of training")
    options.add_argument("--training-only", action="store_true", help="skip the comparisons")
    args = options.parse_args()
    results = {}
    for name, path in scene_files(args).items():
        results[name] = measure(args, open_case(args, name, path))
        (args.output / "results.json").write_text(json.dumps(results, indent=1))
        (args.output / "report.md").write_text(report(results, max(args.times)))
    print(report(results, max(args.times)))


if __name__ == "__main__":
    main()
