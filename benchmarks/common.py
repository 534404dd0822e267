"""What the benchmarks share: a folder of scenes, their references, and Markdown tables."""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.animation.camera_path import Pose, sensor_matrix
from neural_radiosity.base.backend import is_gpu
from neural_radiosity.base.internals import llvm_major_version
from neural_radiosity.cli.experiment import kept, view_checksum
from neural_radiosity.cli.measure import reference_halves, render
from neural_radiosity.scenes.loading import load_scene
from neural_radiosity.train.metrics import EPSILON

DEFAULT_SIZE = (160, 90)
FRAME_SIZE = (1280, 720)
REFERENCE_SPP = 8192
# With a few thousand pixels, a lamp's edge or a firefly would otherwise decide the mean.
TRIM = 0.002
SAMPLERS = ("independent", "multijitter", "ldsampler")
# A child inherits its parent's peak memory, so a small process stands in between.
LAUNCHER = """import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
Runner = tuple[Any, "mi.Sensor", int]  # an integrator, and the samples per pixel that it takes


def parser(description: str | None, output: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("scenes", type=Path, help="holds NAME/scene.xml, with $resx and $resy")
    result.add_argument(
        "--references", type=Path, help="holds NAME.npz (default: 'references' beside the scenes)"
    )
    result.add_argument("--only", nargs="+", metavar="NAME", help="the scenes to use")
    result.add_argument("-m", dest="variant", default="llvm_ad_rgb", help="of Mitsuba")
    result.add_argument("-o", "--output", type=Path, default=Path("results", output))
    return result


@dataclass
class Case:
    """A scene with two independent path-traced halves of its reference."""

    name: str
    path: Path
    scene: mi.Scene
    halves: np.ndarray

    @property
    def sensor(self) -> mi.Sensor:
        return self.scene.sensors()[0]


def scene_files(args: argparse.Namespace) -> dict[str, Path]:
    found = [*args.scenes.glob("*/scene.xml"), *args.scenes.glob("scenes/*/scene.xml")]
    files = {path.parent.name: path for path in sorted(found)}
    if not files or not set(args.only or ()) <= set(files):
        raise SystemExit(f"'{args.scenes}' holds these scenes: {', '.join(files) or 'none'}.")
    args.output.mkdir(parents=True, exist_ok=True)
    return {name: files[name] for name in args.only or files}


def open_case(args: argparse.Namespace, name: str, path: Path) -> Case:
    mi.set_variant(args.variant)
    given = (args.references or path.parents[2] / "references") / f"{name}.npz"
    halves = np.load(given)["halves"].astype(np.float32) if given.exists() else None
    width, height = DEFAULT_SIZE if halves is None else halves.shape[2:0:-1]
    scene = load_scene(path, {"resx": str(width), "resy": str(height)})
    if halves is None:
        halves = traced_reference(args.output / f"{name}-reference.npz", scene, scene.sensors()[0])
    return Case(name, path, scene, halves)


def cache_file(args: argparse.Namespace, name: str, seconds: float) -> Path:
    return args.output / f"{name}-{seconds:g}s.npz"


def trained(args: argparse.Namespace, name: str, path: Path, seconds: float) -> Path:
    """The cache that an earlier benchmark left, or else a new one. Its peak memory is beside it."""
    cache = cache_file(args, name, seconds)
    if not (memory := cache.with_suffix(".memory")).exists():
        memory.write_text(
            str(run_command("train", path, "-o", cache, "--time", seconds, "-m", mi.variant()))
        )
    return cache


def traced_reference(
    path: Path, scene: mi.Scene, sensor: mi.Sensor, spp: int = REFERENCE_SPP
) -> np.ndarray:
    recipe = {"view": view_checksum(scene, sensor), "spp": spp}
    return kept(path, recipe, lambda: {"halves": reference_halves(scene, sensor, spp, False)})[
        "halves"
    ]


def camera(
    pose: Pose,
    width: int,
    height: int,
    rfilter: str = "tent",
    sampler: str = "independent",
    **film: object,
) -> mi.Sensor:
    position = pose.position
    (_, up, forward) = pose.rotation.T
    view = mi.ScalarTransform4f().look_at(*(v.tolist() for v in (position, position + forward, up)))
    film |= {"type": "hdrfilm", "width": width, "height": height, "rfilter": {"type": rfilter}}
    sensor = {"type": "perspective", "fov": pose.fov, "to_world": view, "film": film}
    return mi.load_dict(sensor | {"sampler": {"type": sampler}})


def with_sampler(sensor: mi.Sensor, sampler: str) -> mi.Sensor:
    """A copy of a perspective camera."""
    known = mi.traverse(sensor)
    copy = {key: float(np.ravel(known[key])[0]) for key in ("near_clip", "far_clip")}
    copy |= {"fov": float(np.ravel(known["x_fov"])[0]), "film": sensor.film()}
    copy |= {"to_world": mi.ScalarTransform4f(sensor_matrix(sensor).tolist())}
    copy |= {} if sensor.get_medium() is None else {"medium": sensor.get_medium()}
    return mi.load_dict(copy | {"type": "perspective", "sampler": {"type": sampler}})


def run_command(*arguments: object) -> float:
    """Run our command with no compiled kernels at hand; return its peak memory in GB."""
    command = [sys.executable, "-m", "neural_radiosity.cli", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as home:
        output = subprocess.check_output(
            [sys.executable, "-c", LAUNCHER, *command], env=os.environ | {"HOME": home}
        )
    return gigabytes(int(output.split()[-1]))


def race(
    scene: mi.Scene, runners: dict[str, Runner], rounds: int
) -> dict[str, tuple[list[np.ndarray], float]]:
    """Pictures and the best frame time of each runner. They take turns, as machines drift."""
    images: dict[str, list[np.ndarray]] = {name: [] for name in runners}
    times = dict.fromkeys(runners, np.inf)
    for seed in range(rounds):
        for name, (integrator, sensor, spp) in runners.items():
            began = perf_counter()
            images[name].append(render(scene, integrator, spp, seed, sensor))
            times[name] = min(times[name], perf_counter() - began)
    return {name: (images[name], times[name]) for name in runners}


def trimmed_mean(errors: np.ndarray) -> float:
    errors = np.sort(errors, axis=None)
    cut = int(TRIM * errors.size)
    return float(errors[cut : errors.size - cut].mean())


def trimmed_relmse(pixels: np.ndarray, halves: np.ndarray) -> float:
    a, b = halves.astype(np.float64)
    errors = (pixels - a) * (pixels - b) / (np.square((a + b) / 2) + EPSILON)
    return trimmed_mean(errors.mean(axis=-1))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(cell, line)) + " |\n" for line in lines)


def gigabytes(maxrss: int) -> float:
    """A peak memory from ``resource.getrusage``, whose unit depends on the system."""
    return maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def machine() -> str:
    if is_gpu():
        return f"{mi.variant()}, Mitsuba {mi.__version__}"
    llvm = llvm_major_version()
    return (
        f"{platform.machine()}, {dr.thread_count()} threads, Mitsuba {mi.__version__}, LLVM {llvm}"
    )
