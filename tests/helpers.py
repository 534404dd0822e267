"""Small scenes, and comparisons with Mitsuba's path tracer."""

import os
import subprocess
import sys
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.train import Trainer

VARIANT = os.environ.get("NEURAL_RADIOSITY_TEST_VARIANT", "llvm_ad_rgb")
QUICK = {"batch_size": 512, "log2_table_size": 13}
SIZE = 24
DATA = Path(__file__).parent / "data"


def first_quick(cases):
    """Parameters of a test, of which all but the first are marked as slow."""
    first, *others = cases
    return [first, *(pytest.param(each, marks=pytest.mark.slow) for each in others)]


def in_our_backend(code):
    return code.replace("llvm_ad_", VARIANT.rpartition("_")[0] + "_")


def place(at=(0, 0, 0), scale=1, turn=None):
    transform = mi.ScalarTransform4f().translate(at)
    return (transform.rotate(*turn) if turn else transform).scale(scale)


def rgb(*value):
    return {"type": "rgb", "value": value if len(value) == 3 else value[0]}


def diffuse(*value):
    return {"type": "diffuse", "reflectance": rgb(*value)}


def area(radiance):
    return {"type": "area", "radiance": rgb(radiance)}


def film(size=SIZE, **others):
    return {"type": "hdrfilm", "width": size, "height": size, "rfilter": {"type": "box"}, **others}


def camera(origin=(0, 1.6, 3.2), target=(0, 0.4, 0), **others):
    view = mi.ScalarTransform4f().look_at(origin, target, (0, 1, 0))
    return {"type": "perspective", "fov": 42, "to_world": view, "film": film(), **others}


def room(unit=1.0, shift=(0, 0, 0), power=1.0, **changes):
    """A ball on a floor before a wall, under a lamp. A change to None removes an object."""

    def at(*point):
        return [unit * x + offset for x, offset in zip(point, shift, strict=True)]

    def panel(point, size, turn, bsdf):
        return {"type": "rectangle", "to_world": place(at(*point), size * unit, turn), "bsdf": bsdf}

    scene = {
        "type": "scene",
        "sensor": camera(at(0, 1.6, 3.2), at(0, 0.4, 0), near_clip=unit / 100, far_clip=unit * 1e4),
        "floor": panel((0, 0, 0), 2, ((1, 0, 0), -90), diffuse(0.7)),
        "wall": panel((0, 1, -1.2), 2, None, diffuse(0.3, 0.5, 0.7)),
        "ball": {
            "type": "sphere",
            "center": at(0, 0.5, 0),
            "radius": 0.5 * unit,
            "bsdf": diffuse(0.7, 0.3, 0.2),
        },
        "lamp": panel((0.5, 2.8, 1), 0.7, ((1, 0, 0), 90), diffuse(0.0))
        | {"emitter": area(8 * power)},
    }
    return {name: value for name, value in (scene | changes).items() if value is not None}


def glossy_room():
    """A wide lobe on the floor, and a narrow one on the ball."""
    description = room()
    description["floor"]["bsdf"] = {"type": "roughplastic", "alpha": 0.2}
    description["ball"]["bsdf"] = {"type": "roughconductor", "alpha": 0.03}
    return description


def lit_through_glass():
    """A point light, and its caustic behind a ball of tinted glass."""
    description = room(lamp={"type": "point", "position": (0.6, 2.5, 0.5), "intensity": rgb(8)})
    ink = {"type": "homogeneous", "albedo": 0.0, "sigma_t": rgb(0.1, 0.5, 0.9)}
    description["ball"] |= {"bsdf": {"type": "dielectric"}, "interior": ink}
    return description


def murky_water(surface=None):
    """A spot shines into water that scatters forwards. Its surface hardly bends the light."""
    surface = surface or {"type": "dielectric", "int_ior": 1.001, "ext_ior": 1.0}
    down = ((1, 0, 0), 90)
    spot = {"type": "spot", "to_world": place((0, 3, 0), turn=down), "intensity": rgb(30)}
    water = {"type": "homogeneous", "sigma_t": 0.6, "phase": {"type": "hg", "g": 0.3}}
    water = mi.load_dict(water)
    tank = {"type": "cube", "to_world": place((0, 0.5, 0), (1.9, 0.6, 1.9)), "interior": water}
    return room(
        lamp=spot | {"cutoff_angle": 15},
        wall=None,
        ball=tank | {"bsdf": surface},
        sensor=camera((0, 0.6, 1.7), (0, 0.4, 0), medium=water),
    )


MASK = {"type": "mask", "opacity": 0.4, "bsdf": diffuse(0.5)}


def bumpy(bsdf):
    tilted = mi.Bitmap(np.tile(np.float32([0.7, 0.5, 0.9]), (2, 2, 1)))
    normals = {"type": "bitmap", "bitmap": tilted, "raw": True}
    return {"type": "normalmap", "normalmap": normals, "bsdf": bsdf}


def under_a_sheet(bsdf):
    """The room, with a sheet between the lamp and all else."""
    sheet = {"type": "rectangle", "to_world": place((0, 2, 0), 3, ((1, 0, 0), 90))}
    return room(sheet=sheet | {"bsdf": bsdf})


def turned(description, turn=((0.6, 0.8, 0), 35)):
    """The same picture, from a scene whose walls follow none of the world's axes."""

    def moved(part):
        if isinstance(part, dict):
            return part | {"to_world": place(turn=turn) @ part.get("to_world", place())}
        return part

    return {name: moved(part) for name, part in description.items()}


def furnace(albedo, emission=1.0):
    """Inside a glowing sphere, radiance is emission / (1 - albedo)."""
    wall = {"type": "sphere", "flip_normals": True, "bsdf": diffuse(albedo)}
    return {
        "type": "scene",
        "sensor": camera((0, 0, 0.3), (0, 0, -1)),
        "wall": wall | {"emitter": area(emission)},
    }


def train(scene, steps=300, **settings):
    return Trainer(scene, steps=steps, **(QUICK | settings)).run(progress=False)


def render(scene, cache, spp=64, mode="auto", hide_emitters=False, max_depth=-1, **others):
    integrator = NeuralRadiosityIntegrator(
        cache, mode=mode, hide_emitters=hide_emitters, max_depth=max_depth
    )
    return np.array(mi.render(scene, integrator=integrator, spp=spp, **others))


def path_traced(scene, spp=512, hide_emitters=False, **others):
    integrator = mi.load_dict({"type": "path", "hide_emitters": hide_emitters})
    return np.array(mi.render(scene, integrator=integrator, spp=spp, **others))


def traced_by(kind, scene, spp, max_depth=-1, **others):
    integrator = mi.load_dict({"type": kind, "max_depth": max_depth})
    return np.array(mi.render(scene, integrator=integrator, spp=spp, **others))


def kernels_of(work):
    """The hashes of the kernels that ``work()`` runs."""
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
        dr.kernel_history()
        dr.eval(work())
        return {kernel["hash"] for kernel in dr.kernel_history() if "hash" in kernel}


def regions(image, count=4):
    height, width, channels = image.shape
    return image.reshape(count, height // count, count, width // count, channels).mean(axis=(1, 3))


def assert_agrees(image, reference, tolerance=0.1):
    """Every region and channel, relative to its value or to a tenth of the typical one."""
    ours, theirs = regions(image), regions(reference)
    assert theirs.max() > 0
    error = np.abs(ours - theirs) / np.maximum(theirs, 0.1 * np.median(theirs[theirs > 0]))
    assert error.max() < tolerance, f"regional errors:\n{error.max(axis=-1).round(3)}"


def run_python(*arguments, cwd=None, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
