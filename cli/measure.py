"""Renders pictures to be measured: ours, and Mitsuba's ``path`` beside them."""

from __future__ import annotations

import math
from time import perf_counter
from typing import Any

import mitsuba as mi
import numpy as np
from tqdm import tqdm

from neural_radiosity.base.images import rgb
from neural_radiosity.base.internals import reset_sampler
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.scenes.graph import objects_of, read_graph

SAMPLES_PER_PASS = 2**22  # bounds the memory of a reference
# With few stratified samples, no number may be large enough to end a trapped path, while roulette
# raises its weight at every bounce. Media need the longer paths.
LONGEST_PATHS = {"path": 128, "volpath": 1024}


def render(
    scene: mi.Scene, integrator: Any, spp: int, seed: int = 0, sensor: mi.Sensor | int = 0
) -> np.ndarray:
    sensor = pick_sensor(scene, sensor)
    image = rgb(integrator.render(scene, sensor, seed, spp))  # mi.render would wrap our errors
    reset_sampler(sensor)
    return image


def timed_render(
    scene: mi.Scene, integrator: Any, spp: int, sensor: mi.Sensor | int = 0, repeats: int = 3
) -> tuple[np.ndarray, float]:
    """A picture, and the shortest wall time of ``repeats`` frames after one that compiles."""
    image = render(scene, integrator, spp, 0, sensor)
    times = []
    for _ in range(repeats):
        began = perf_counter()
        render(scene, integrator, spp, 0, sensor)
        times.append(perf_counter() - began)
    return image, min(times)


def baseline_name(scene: mi.Scene) -> str:
    return "volpath" if objects_of(read_graph(scene), mi.Medium) else "path"


def path_tracer(sensor: mi.Sensor, name: str = "path") -> mi.Integrator:
    """Without a limit on bounces, if the sensor's sampler allows."""
    independent = sensor.sampler().class_name() == "IndependentSampler"
    return mi.load_dict({"type": name, "max_depth": -1 if independent else LONGEST_PATHS[name]})


def path_at_equal_time(scene: mi.Scene, seconds: float) -> tuple[np.ndarray, int, float]:
    """The picture that ``path`` makes in about ``seconds``, its samples per pixel, and its time."""
    integrator = path_tracer(scene.sensors()[0], baseline_name(scene))
    spp = 4
    for _ in range(2):
        wanted = spp * seconds / timed_render(scene, integrator, spp, repeats=1)[1]
        side = max(1, math.isqrt(round(wanted)))  # stratified samplers take only such products
        spp = side * math.ceil(wanted / side)  # never less time than ours
    image, taken = timed_render(scene, integrator, spp)
    return image, scene.sensors()[0].sampler().sample_count(), taken


def reference_halves(
    scene: mi.Scene, sensor: mi.Sensor, spp: int, progress: bool = True
) -> np.ndarray:
    """Two independent path-traced pictures with at least ``spp`` samples per pixel together."""
    half = -(-spp // 2)
    passes = -(-half // max(1, SAMPLES_PER_PASS // int(np.prod(sensor.film().crop_size()))))
    integrator = path_tracer(sensor, baseline_name(scene))
    sums = [np.zeros(()), np.zeros(())]
    for index in tqdm(range(2 * passes), "Reference", unit="pass", disable=not progress):
        image = render(scene, integrator, -(-half // passes), 1000 + index, sensor)
        sums[index % 2] = sums[index % 2] + image
    return (np.stack(sums) / passes).astype(np.float32)
