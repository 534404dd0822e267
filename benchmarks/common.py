"""What the benchmarks share: a folder of scenes, their references, and Markdown tables."""

from __future__ import annotations

import argparse
import platform
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import llvm_major_version
from neural_radiosity.camera_path import Pose
from neural_radiosity.cli.experiment import kept, view_checksum
from neural_radiosity.cli.measure import reference_halves
from neural_radiosity.scenes.loading import load_scene

DEFAULT_SIZE = (160, 90)
REFERENCE_SPP = 8192


def parser(description: str | None, output: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("scenes", type=Path, help="holds NAME/scene.xml, with $resx and $resy")
    result.add_argument(
        "--references", type=Path, help="holds NAME.npz (default: 'references' beside the scenes)"
    )
    result.add_argument("--only", nargs="+", metavar="NAME", help="the scenes to use")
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
    mi.set_variant("llvm_ad_rgb")
    given = (args.references or path.parents[2] / "references") / f"{name}.npz"
    halves = np.load(given)["halves"].astype(np.float32) if given.exists() else None
    width, height = DEFAULT_SIZE if halves is None else halves.shape[2:0:-1]
    scene = load_scene(path, {"resx": str(width), "resy": str(height)})
    if halves is None:
        halves = traced_reference(args.output / f"{name}-reference.npz", scene, scene.sensors()[0])
    return Case(name, path, scene, halves)


def cache_file(args: argparse.Namespace, case: Case, seconds: float) -> Path:
    return args.output / f"{case.name}-{seconds:g}s.npz"


def traced_reference(
    path: Path, scene: mi.Scene, sensor: mi.Sensor, spp: int = REFERENCE_SPP
) -> np.ndarray:
    recipe = {"view": view_checksum(scene, sensor), "spp": spp}
    return kept(path, recipe, lambda: {"halves": reference_halves(scene, sensor, spp, False)})[
        "halves"
    ]


def camera(pose: Pose, width: int, height: int, rfilter: str = "tent", **film: object) -> mi.Sensor:
    position, (_, up, forward) = pose.position, pose.rotation.T
    view = mi.ScalarTransform4f().look_at(*(v.tolist() for v in (position, position + forward, up)))
    film |= {"type": "hdrfilm", "width": width, "height": height, "rfilter": {"type": rfilter}}
    return mi.load_dict({"type": "perspective", "fov": pose.fov, "to_world": view, "film": film})


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(cell, line)) + " |\n" for line in lines)


def gigabytes(maxrss: int) -> float:
    """A peak memory from ``resource.getrusage``, whose unit depends on the system."""
    return maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def machine() -> str:
    llvm = llvm_major_version()
    return (
        f"{platform.machine()}, {dr.thread_count()} threads, Mitsuba {mi.__version__}, LLVM {llvm}"
    )
