"""The first 1280x720 picture, as a whole program without compiled kernels, beside the denoiser."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import drjit as dr
import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np
from common import (
    FRAME_SIZE,
    SAMPLERS,
    camera,
    geometric_mean,
    machine,
    parser,
    race,
    scene_files,
    table,
    trimmed_mean,
    trimmed_relmse,
)
from denoiser import DenoisedPath

from neural_radiosity.animation.camera_path import Pose, sensor_pose
from neural_radiosity.base.images import for_display
from neural_radiosity.cli.experiment import kept
from neural_radiosity.cli.measure import baseline_name, path_tracer
from neural_radiosity.scenes.loading import load_scene
from neural_radiosity.train.metrics import EPSILON, image_errors


def score(image: np.ndarray, reference: Any) -> tuple[float, float]:
    """RelMSE and brightness, at the pixels that the reference holds."""
    column, row = np.moveaxis(reference["pixels"], -1, 0)
    pixels = image[row, column]
    halves = reference["halves"]
    return trimmed_relmse(pixels, halves), image_errors(pixels, halves)["brightness"]


def colour_error(image: np.ndarray, reference: Any) -> float:
    """The largest relative error of a channel's mean, without the brightest pixels."""
    column, row = np.moveaxis(reference["pixels"], -1, 0)
    truth = reference["halves"].astype(np.float64).mean(axis=0)
    top = np.quantile(truth, 0.95)
    ours, theirs = (np.minimum(x, top).mean(axis=(0, 1)) for x in (image[row, column], truth))
    return float(np.abs(ours / theirs - 1).max())


def traced_pixels(path: Path, pixels: np.ndarray, spp: int) -> dict[str, np.ndarray]:
    """Two independent halves of a reference, by ``path`` in a spectral variant."""
    scene = load_scene(path)
    count = 128
    halves = np.zeros((2, *pixels.shape[:2], 3))
    sensor = camera(sensor_pose(scene.sensors()[0]), *FRAME_SIZE, "box")
    corner = dr.repeat(mi.Point2f(np.float32(pixels.reshape(-1, 2).T)), count)
    sampler = sensor.sampler()
    tracer = path_tracer(sensor, baseline_name(scene))
    rounds = max(1, spp // (2 * count))  # for each half
    for seed in range(2 * rounds):
        sampler.seed(dr.opaque(mi.UInt32, seed), dr.width(corner))
        place = (corner + sampler.next_2d()) / mi.Vector2f(FRAME_SIZE)
        ray, weight = sensor.sample_ray_differential(0, sampler.next_1d(), place, 0.5)
        radiance, *_ = tracer.sample(scene, sampler, ray, None, True)
        colour = mi.spectrum_to_srgb(weight * radiance, ray.wavelengths)
        dr.eval(colour)
        halves[seed % 2] += np.array(dr.block_sum(colour, count)).T.reshape(halves.shape[1:])
    return {"halves": halves / (rounds * count)}


def best_samplers(scene: mi.Scene, pose: Pose) -> list[str]:
    """The sampler with which ``path`` has the least variance for its time, and perhaps the next.

    ``ldsampler`` can win by variance and still leave the denoiser several times the error.
    """
    sensors = {name: camera(pose, 256, 144, "box", name) for name in SAMPLERS}
    runners = {name: (path_tracer(sensor), sensor, 16) for name, sensor in sensors.items()}
    results = race(scene, runners, rounds=2)
    truth = np.mean([images for images, _ in results.values()], axis=(0, 1))

    def cost(name: str) -> float:
        (a, b), seconds = results[name]
        return seconds * trimmed_mean((np.square(a - b) / (truth**2 + EPSILON)).mean(axis=-1))

    ranked = sorted(SAMPLERS, key=cost)
    return ranked[: 2 if ranked[0] == "ldsampler" else 1]


def count_specks(image: np.ndarray) -> float:
    """Pixels in a million that stand out from eight even neighbours by half of their level."""
    windows = np.lib.stride_tricks.sliding_window_view(image.mean(axis=-1), (3, 3))
    windows = windows.reshape(-1, 9)
    around = np.delete(windows, 4, axis=1)
    level = around.mean(axis=1) + 0.01
    is_even = np.ptp(around, axis=1) < 0.5 * level
    return 1e6 * float(np.mean(is_even & (windows[:, 4] > around.max(axis=1) + 0.5 * level)))


def first_picture(args: argparse.Namespace, name: str, path: Path) -> tuple[Any, float]:
    output = args.output / f"{name}-first.npz"
    program = Path(__file__).with_name("first_picture.py")
    command = [sys.executable, program, args.variant, path, str(args.spp), output]
    with tempfile.TemporaryDirectory() as home:
        began = perf_counter()
        subprocess.run(command, env=os.environ | {"HOME": home}, check=True)
        return np.load(output), perf_counter() - began


def measure(args: argparse.Namespace, name: str, path: Path, reference: Any) -> dict[str, Any]:
    ours, seconds = first_picture(args, name, path)
    image = ours["image"]
    scene = load_scene(path)
    pose = sensor_pose(scene.sensors()[0])
    plain = camera(pose, *FRAME_SIZE, "box")
    attempts = {}
    for sampler in best_samplers(scene, pose):
        sensor = camera(pose, *FRAME_SIZE, "box", sampler)
        baseline = DenoisedPath(plain, sensor, baseline_name(scene))
        attempts[sampler] = baseline.render_for(scene, seconds)
    sampler = min(attempts, key=lambda each: score(attempts[each][0], reference)[0])
    theirs, their_spp = attempts[sampler]
    for label, picture in (("ours", image), ("denoised", theirs)):
        plt.imsave(args.output / f"{name}-{label}.png", for_display(picture))
    error, brightness = score(image, reference)
    their_error, their_brightness = score(theirs, reference)
    if not 0.8 < their_brightness < 1.25:
        raise SystemExit(f"The baseline's picture of {name} is broken: see {args.output}.")
    return {
        "scene": name,
        "ours": error,
        "denoised": their_error,
        "ratio": error / their_error,
        "brightness": brightness,
        "colour": colour_error(image, reference),
        "specks": count_specks(image),
        "baseline's specks": count_specks(theirs),
        "program (s)": seconds,
        "training (s)": float(ours["training"]),
        "frame (s)": float(ours["frame"]),
        "steps": int(ours["steps"]),
        "baseline": f"{sampler}, {their_spp} spp",
    }


def main() -> None:
    options = parser(__doc__, "speed")
    options.add_argument("--spp", type=int, default=64, help="of our frame")
    options.add_argument("--reference-spp", type=int, default=3072, help="in a spectral variant")
    args = options.parse_args()
    rows = []
    mi.set_variant(args.variant)
    for name, path in scene_files(args).items():
        reference = (args.references or path.parents[2] / "references") / "pixels" / f"{name}.npz"
        if reference.exists():
            given = dict(np.load(reference))
            if mi.is_spectral:  # its colours differ from those of RGB
                file = args.output / f"{name}-reference.npz"
                recipe = {"spp": args.reference_spp}
                given |= kept(file, recipe, partial(traced_pixels, path, given["pixels"], **recipe))
            rows.append(measure(args, name, path, given))
            print(rows[-1], flush=True)
    if not rows:
        raise SystemExit("No scene has a reference 'pixels/NAME.npz'. See docs/results.md.")
    means = {"ratio": geometric_mean(row["ratio"] for row in rows)}
    rows.append(dict.fromkeys(rows[0], "") | {"scene": "geometric mean"} | means)
    report = machine() + "\n\n" + table(list(rows[0]), (list(row.values()) for row in rows))
    (args.output / "speed.md").write_text(report)
    print(report)


if __name__ == "__main__":
    main()
