"""Training runs that are measured as they go, and kept so that none is done twice."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import mitsuba as mi
import numpy as np
from tqdm import tqdm

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityIntegrator
from neural_radiosity.base.files import replacing
from neural_radiosity.base.images import read_image, rgb
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train import Trainer
from neural_radiosity.train.metrics import image_errors

from .measure import render

Arrays = dict[str, np.ndarray]
SIDES = ("lhs", "rhs")


def kept(path: Path, recipe: dict[str, Any], make: Callable[[], Arrays]) -> Arrays:
    """The arrays in ``path`` if this same ``recipe`` made them; else new ones, saved there."""
    wanted = json.dumps(recipe, sort_keys=True)
    try:
        with np.load(path) as stored:
            if stored["recipe"].item() == wanted:
                return {name: stored[name] for name in stored if name != "recipe"}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        pass
    arrays: dict[str, Any] = make()
    with replacing(path) as draft:
        np.savez(draft, recipe=wanted, **arrays)
    return arrays


def view_checksum(scene: mi.Scene, sensor: mi.Sensor) -> int:
    """Changes with the scene, the camera and the film."""
    fingerprint = SceneSnapshot(scene).fingerprint
    tables = [np.sort(table, axis=0).round(4) + 0 for table in fingerprint.values()]
    camera = sensor.sample_ray_differential(0, 0.5, mi.Point2f([0, 1], [0, 1]), mi.Point2f(0.25))[0]
    film = f"{mi.variant()} {sensor.film().crop_size()} {sensor.film().rfilter()}"
    numbers = b"".join(np.array(array).tobytes() for array in (*tables, camera.o, camera.d))
    return zlib.crc32(numbers + film.encode())


def read_reference(path: str | Path, sensor: mi.Sensor) -> np.ndarray:
    """An EXR, or an .npz whose ``halves`` are two independent pictures."""
    try:
        if Path(path).suffix.lower() == ".npz":
            with np.load(path) as stored:
                reference = stored["halves"].astype(np.float32)
        else:
            layout = mi.Bitmap.PixelFormat.RGB, mi.Struct.Type.Float32, False
            reference = np.stack([rgb(read_image(path).convert(*layout))] * 2)
    except (OSError, RuntimeError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise NeuralRadiosityError(
            f"Cannot read the reference '{path}'. Give an EXR, or an .npz with an array 'halves'."
        ) from error
    width, height = sensor.film().crop_size()
    if reference.shape != (2, height, width, 3):
        size = " x ".join(map(str, reference.shape[2:0:-1]))
        raise NeuralRadiosityError(
            f"The reference is {size} pixels and the film {width} x {height}. Make them equal."
        )
    return reference


def measured_run(
    scene: mi.Scene,
    sensor: mi.Sensor,
    reference: np.ndarray,
    settings: dict[str, Any],
    checkpoints: int,
    spp: int,
    label: str,
) -> tuple[Trainer, list[dict[str, Any]], Arrays]:
    """Train; return the errors of both sides at even intervals, and their last pictures.

    The time spent on measuring is not part of the run's.
    """
    trainer = Trainer(scene, **settings)
    integrators = {mode: NeuralRadiosityIntegrator(trainer.cache, mode=mode) for mode in SIDES}
    rows = []
    images = {}
    step_times = []
    with tqdm(desc=label, total=1.0, bar_format="{l_bar}{bar}| {elapsed}", mininterval=1) as bar:
        for checkpoint in range(1, checkpoints + 1):
            while trainer.progress < checkpoint / checkpoints:
                began = perf_counter()
                trainer.step()
                step_times.append(perf_counter() - began)
                bar.update(trainer.progress - bar.n)
            clocks = {"steps": trainer.steps, "seconds": trainer.seconds}
            clocks["step_seconds"] = float(np.median(step_times or [0]))
            for mode, integrator in integrators.items():
                images[mode] = render(scene, integrator, spp, sensor=sensor)
                rows.append({"mode": mode, **clocks, **image_errors(images[mode], reference)})
    return trainer, rows, images
