"""Small optimisation loops like those of Mitsuba's tutorials, beside their own integrators."""

from __future__ import annotations

import argparse
import gc
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from common import machine, table

import neural_radiosity  # noqa: F401
from neural_radiosity.bake.tessellation import POSITION, surface_of_revolution
from neural_radiosity.base.internals import mesh_of

STEPS = 30
WARM_UP = 2  # steps that are not timed, since they compile


@dataclass
class Loop:
    scene: mi.Scene
    integrator: dict[str, Any]
    key: str
    value: Callable[[Any], Any]  # the parameter's, for unknowns whose truth is zero
    start: Any
    rate: float
    spp: int


def colour() -> Loop:
    box = mi.cornell_box()
    box["sensor"]["film"] |= {"width": 128, "height": 128}
    scene = mi.load_dict(box)
    truth = mi.Color3f(mi.traverse(scene)["red.reflectance.value"])
    return Loop(
        scene=scene,
        integrator={"type": "prb", "max_depth": 6},
        key="red.reflectance.value",
        value=lambda x: dr.clip(truth + x, 0.01, 1),
        start=mi.Color3f(-0.5, 0.15, 0.8),
        rate=0.05,
        spp=4,
    )


def _studio(subject: Any) -> mi.Scene:
    transform = mi.ScalarTransform4f()
    film = {"type": "hdrfilm", "width": 64, "height": 64, "sample_border": True}
    view = transform.look_at((0, 0, 5), (0, 0, 0), (0, 1, 0))
    return mi.load_dict({
        "type": "scene",
        "sensor": {"type": "perspective", "fov": 45, "to_world": view, "film": film},
        "sky": {"type": "constant"},
        "subject": subject,
    })  # fmt: skip


def _egg() -> tuple[mi.Scene, mi.Point3f]:
    ball = surface_of_revolution("Sphere")
    places, faces = np.unique(ball.vertices[:, POSITION].round(5) + 0, axis=0, return_inverse=True)
    places *= (0.7, 1, 0.7)
    scene = _studio(mesh_of("subject", places, faces.ravel()[ball.faces]))
    return scene, mi.Point3f(np.float32(places.T))


def place() -> Loop:
    scene, places = _egg()
    return Loop(
        scene=scene,
        integrator={"type": "prb_projective", "max_depth": 2},
        key="subject.vertex_positions",
        value=lambda x: dr.ravel(places + mi.Vector3f(x.x, x.y, 0)),
        start=mi.Vector2f(0.4, -0.3),
        rate=0.025,
        spp=16,
    )


def volume() -> Loop:
    truth = mi.TensorXf(np.random.default_rng(0).uniform(0.3, 1, (4, 4, 4, 1)))
    box = mi.ScalarTransform4f().translate(-1).scale(2)
    density = {"type": "gridvolume", "data": truth, "to_world": box}
    smoke = {"type": "heterogeneous", "sigma_t": density, "albedo": 0.5}
    return Loop(
        scene=_studio({"type": "cube", "bsdf": {"type": "null"}, "interior": smoke}),
        integrator={"type": "prbvolpath", "max_depth": 6},
        key="subject.interior_medium.sigma_t.data",
        value=lambda x: truth + x,
        start=mi.Float(0.8),
        rate=0.04,
        spp=8,
    )


def run(loop: Loop, kind: str) -> tuple[float, float]:
    """The seconds of a step, and the last error over the first."""
    params = mi.traverse(loop.scene)
    params.update({loop.key: loop.value(0 * loop.start)})
    photo = mi.render(loop.scene, integrator=mi.load_dict(loop.integrator), spp=256)
    integrator = mi.load_dict(loop.integrator | {"type": kind})
    opt = mi.ad.Adam(lr=loop.rate, params={"x": loop.start})
    for step in range(STEPS):
        if step == WARM_UP:
            began = perf_counter()
        params.update({loop.key: loop.value(opt["x"])})
        image = mi.render(loop.scene, params, integrator=integrator, spp=loop.spp, seed=step)
        dr.backward(dr.mean(dr.square(image - photo), axis=None))
        opt.step()
        error = np.linalg.norm(np.array(opt["x"])) / np.linalg.norm(np.array(loop.start))
    return (perf_counter() - began) / (STEPS - WARM_UP), float(error)


def main() -> None:
    loops = {each.__name__: each for each in (volume, colour, place)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=loops, default=list(loops))
    args = parser.parse_args()
    mi.set_variant("llvm_ad_rgb")
    rows = []
    for name in args.only:
        gc.collect()  # every living scene would be compiled into the kernels
        loop = loops[name]()
        own, own_error = run(loop, loop.integrator["type"])
        ours, error = run(loop, "neural_radiosity")
        rows.append([name, loop.integrator["type"], own, ours, ours / own, own_error, error])
        del loop
    header = ["unknown", "its own", "its step (s)", "ours", "ratio", "its error", "ours"]
    print(machine() + "\n\n" + table(header, rows))


if __name__ == "__main__":
    main()
