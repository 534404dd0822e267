"""What ``check`` runs: small scenes, each beside one of Mitsuba's own integrators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.scenes.loading import load_scene
from neural_radiosity.train import Trainer

from . import measure

STEPS = 400
TIMED_STEPS = 20
SIZE = {"resx": "96", "resy": "72"}
TOLERANCE = 0.1


@dataclass(frozen=True)
class Result:
    passed: bool
    details: str


def _compared(ours: np.ndarray, theirs: np.ndarray, rival: str, more: str = "") -> Result:
    """By the largest relative difference. Values far below the mean count as a tenth of that."""
    error = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 0.1 * np.abs(theirs).mean()))
    return Result(bool(error < TOLERANCE), f"within {error:.1%} of {rival}{more}")


def _regions(image: Any) -> np.ndarray:
    height, width, _ = np.shape(image)
    return np.reshape(image, (3, height // 3, 3, width // 3, -1)).mean(axis=(1, 3, 4))


def _train(scene: mi.Scene) -> tuple[Any, float]:
    """An integrator with a trained cache, and the seconds of a step."""
    trainer = Trainer(scene, steps=STEPS)
    for _ in range(STEPS // 2):
        trainer.step()
    began = perf_counter()
    for _ in range(TIMED_STEPS):
        trainer.step()
    dr.sync_thread()
    seconds = (perf_counter() - began) / TIMED_STEPS
    return NeuralRadiosityIntegrator(trainer.run(progress=False)), seconds


def picture(name: str) -> Result:
    scene = load_scene(name, SIZE)
    integrator, step_seconds = _train(scene)
    ours = measure.render(scene, integrator, 256)
    theirs = measure.reference_halves(scene, scene.sensors()[0], 1024, progress=False).mean(axis=0)

    large = load_scene(name, {"resx": "640", "resy": "480"})
    rival = measure.baseline_name(scene)
    _, our_seconds = measure.timed_render(large, integrator, 16, repeats=1)
    path = measure.path_tracer(large.sensors()[0], rival)
    _, their_seconds = measure.timed_render(large, path, 16, repeats=1)
    times = (
        f"; a step {1000 * step_seconds:.0f} ms; 640x480 at 16 spp {1000 * our_seconds:.0f} ms, "
        f"{rival} {1000 * their_seconds:.0f} ms"
    )
    return _compared(_regions(ours), _regions(theirs), rival, times)


def _lamp_in_a_globe(**others: Any) -> mi.Scene:
    """All of its light is a caustic. ``ptracer`` cannot see the globe, so that is out of view."""
    parts = mi.cornell_box()
    parts["sensor"]["film"].update(width=48, height=48)
    place = [0, 0.8, 2]
    parts["light"] = {"type": "point", "position": place, "intensity": 5.0}
    glass = {"type": "dielectric"}
    parts["globe"] = {"type": "sphere", "center": place, "radius": 0.05, "bsdf": glass}
    return mi.load_dict(parts | others)


def caustics() -> Result:
    scene = _lamp_in_a_globe()
    ours = measure.render(scene, _train(scene)[0], 64)
    theirs = measure.render(scene, mi.load_dict({"type": "ptracer"}), 4096)
    return _compared(_regions(ours), _regions(theirs), "ptracer")


def gradient() -> Result:
    scene = load_scene("cornell-box", SIZE)
    parameters = mi.traverse(scene)
    colour = parameters["red.reflectance.value"]
    gradients = []
    for integrator in (_train(scene)[0], mi.load_dict({"type": "prb", "max_depth": -1})):
        dr.enable_grad(colour)
        dr.clear_grad(colour)
        image = mi.render(scene, parameters, integrator=integrator, spp=64)
        dr.backward(dr.mean(image, axis=None))
        gradients.append(np.array(dr.grad(colour)))
    return _compared(gradients[0], gradients[1], "prb")


def irradiance() -> Result:
    """In mid-air and by way of glass, so that photons are counted anew. A small disk shows it."""
    scene = _lamp_in_a_globe()
    point = np.array([0, 0.5, 0.5])
    light = Trainer(scene, steps=STEPS).run(progress=False).bind(scene)
    ours = light.irradiance([point], [0, 0, 1])

    pose = mi.ScalarTransform4f().translate(point)
    white = {"type": "diffuse", "reflectance": 1.0}
    scene = _lamp_in_a_globe(disk={"type": "disk", "to_world": pose.scale(0.05), "bsdf": white})
    view = mi.ScalarTransform4f().look_at(point + np.array([0, 0, 0.5]), point, [0, 1, 0])
    film = {"type": "hdrfilm", "width": 8, "height": 8, "rfilter": {"type": "box"}}
    sensor = mi.load_dict({"type": "perspective", "to_world": view, "fov": 7, "film": film})
    image = measure.render(scene, mi.load_dict({"type": "ptracer"}), 2**18, sensor=sensor)
    return _compared(np.mean(np.array(ours)), np.pi * image.mean(), "ptracer")


COMPARISONS: dict[str, Callable[[], Result]] = {
    "room": partial(picture, "cornell-box"),
    "sky": partial(picture, "glass-under-sky"),
    "fog": partial(picture, "foggy-hall"),
    "caustics": caustics,
    "gradient": gradient,
    "irradiance": irradiance,
}
