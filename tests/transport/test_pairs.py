"""Features that work alone also work together.

Each scene is a gallery of up to 16 exhibits under one kind of light, in air or in fog, seen by each
kind of sensor. An exhibit is a shape, a material and a medium, and fills one region. The scenes are
drawn with a fixed seed until every pair of features has met. One of them runs by default, and all
with NEURAL_RADIOSITY_ALL_PAIRS=1.
"""

import itertools
import os
import random

import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    area,
    assert_agrees,
    bumpy,
    camera,
    diffuse,
    film,
    place,
    regions,
    render,
    rgb,
    train,
)

UP = ((1, 0, 0), -90)
NOISE = np.random.default_rng(0).random((4, 4, 4, 3), np.float32)
AXIS = np.linspace(-0.5, 0.5, 12)
DISTANCES = np.float32(np.linalg.norm(np.meshgrid(AXIS, AXIS, AXIS), axis=0) - 0.42)[..., None]


def bitmap(scale=1.0):
    return {"type": "bitmap", "bitmap": mi.Bitmap(scale * NOISE[0]), "raw": True}


def grid(values, at):
    return {
        "type": "gridvolume",
        "data": mi.TensorXf(values),
        "to_world": place(np.subtract(at, 0.5)),
    }


def above(x=0.0):
    return mi.ScalarTransform4f().look_at((x, 6, 0.5), (0, 0, 0), (0, 0, -1))


SHAPES = {
    "sphere": lambda at, _: {"type": "sphere", "center": at, "radius": 0.42},
    "mesh": lambda at, _: {"type": "cube", "to_world": place(at, 0.3, ((1, 1, 0), 30))},
    "instance": lambda at, _: {"type": "cube", "to_world": place(at, 0.3, ((0, 1, 1), 20))},
    "sdf": lambda at, _: {
        "type": "sdfgrid",
        "grid": mi.TensorXf(DISTANCES),
        "to_world": place(np.subtract(at, 0.5)),
    },
    "disk": lambda at, _: {
        "type": "disk",
        "to_world": place(at, 0.45, ((1, 0, 0), 90)),
        "flip_normals": True,
    },
    "cylinder": lambda at, _: {
        "type": "cylinder",
        "to_world": place((at[0], at[1], at[2] - 0.4), (0.35, 0.35, 0.8)),
    },
    "curve": lambda at, file: {"type": "bsplinecurve", "filename": file, "to_world": place(at)},
}
CLOSED = {"sphere", "mesh", "instance"}  # only these can hold a medium
MATERIALS = {
    "texture": lambda: {"type": "twosided", "bsdf": {"type": "diffuse", "reflectance": bitmap()}},
    "normal map": lambda: bumpy(diffuse(0.7)),
    "coat": lambda: {"type": "roughplastic", "alpha": 0.25},
    "principled": lambda: {"type": "principled", "metallic": 0.5, "roughness": 0.6},
    "mask": lambda: {"type": "mask", "opacity": 0.5, "bsdf": diffuse(0.8)},
    "null": lambda: {"type": "null"},
    "plastic": lambda: {"type": "plastic"},
    "mirror": lambda: {"type": "conductor", "material": "Au"},
    "pane": lambda: {"type": "thindielectric"},
    "glass": lambda: {"type": "dielectric"},
    "rough glass": lambda: {"type": "roughdielectric", "alpha": 0.2},
}
TRANSMITTING = {"mask", "null", "pane", "glass", "rough glass"}
# volpath cannot find these materials' caustics of small lights. tests/caustics does.
DEFLECTING = {"plastic", "mirror", "pane", "glass", "rough glass"}
MEDIA = {
    "none": None,
    "ink": lambda at: {
        "type": "homogeneous",
        "albedo": 0.0,
        "sigma_t": rgb(0.3, 0.6, 1),
        "scale": 2.0,
    },
    "milk": lambda at: {"type": "homogeneous", "albedo": 0.98, "sigma_t": 8.0},
    "forward": lambda at: {
        "type": "homogeneous",
        "sigma_t": 2.0,
        "phase": {"type": "hg", "g": 0.6},
    },
    "two colours": lambda at: {"type": "homogeneous", "sigma_t": 3.0, "albedo": grid(NOISE, at)},
    "smoke": lambda at: {
        "type": "heterogeneous",
        "scale": 8.0,
        "sigma_t": grid(NOISE[..., :1] ** 3, at),
    },
}
LIGHTS = {
    "area": lambda: {"type": "sphere", "center": (4, 5, 1), "radius": 1.5, "emitter": area(12)},
    "constant": lambda: {"type": "constant"},
    "envmap": lambda: {"type": "envmap", "bitmap": mi.Bitmap(NOISE[1])},
    "small area": lambda: {
        "type": "sphere",
        "center": (3, 4, 1),
        "radius": 0.05,
        "emitter": area(5e3),
    },
    "point": lambda: {"type": "point", "position": (2, 4, 1), "intensity": rgb(30)},
    "spot": lambda: {
        "type": "spot",
        "to_world": above(2),
        "cutoff_angle": 40,
        "intensity": rgb(60),
    },
    "projector": lambda: {
        "type": "projector",
        "to_world": above(-2),
        "fov": 60,
        "irradiance": bitmap(90),
    },
    "directional": lambda: {"type": "directional", "direction": (0.3, -1, -0.2)},
    "sunsky": lambda: {"type": "sunsky", "to_world": place(turn=UP), "hour": 14.0},
}
LARGE_LIGHTS = {"area", "constant", "envmap"}
SENSORS = {
    "orthographic": lambda: {"type": "orthographic", "to_world": above().scale(2), "film": film()},
    "perspective": lambda: camera(to_world=above(), fov=38, film=film(pixel_format="rgba")),
    "thin lens": lambda: camera(
        to_world=above(), type="thinlens", aperture_radius=0.2, focus_distance=4,
        film=film(28, crop_width=24, crop_height=24, crop_offset_x=2, rfilter={"type": "gaussian"}),
    ),
}  # fmt: skip


def pairs_of(light, fog, exhibit):
    names = "light", "fog", "shape", "material", "medium"
    return set(itertools.combinations(zip(names, (light, fog, *exhibit), strict=True), 2))


def exhibits_under(light):
    return [
        (shape, material, medium)
        for shape, material, medium in itertools.product(SHAPES, MATERIALS, MEDIA)
        if light in LARGE_LIGHTS or material not in DEFLECTING
        if medium == "none" or (shape in CLOSED and material in TRANSMITTING)
    ]


def draw_scenes():
    """Greedily: each exhibit is one that brings the most pairs that have not met yet."""
    rng, met, scenes = random.Random(0), set(), []
    for fog, light in itertools.product((False, True), LIGHTS):
        candidates, chosen = exhibits_under(light), []
        for _ in range(16):
            rng.shuffle(candidates)
            best = max(candidates, key=lambda e: len(pairs_of(light, fog, e) - met))
            if new := pairs_of(light, fog, best) - met:
                chosen, met = [*chosen, best], met | new
        scenes.append((light, fog, chosen))
    return scenes, met


SCENES, MET = draw_scenes()


def describe(light, fog, exhibits, curve_file):
    floor = {"type": "rectangle", "to_world": place(scale=3, turn=UP), "bsdf": diffuse(0.4)}
    parts = {"type": "scene", "floor": floor, "light": LIGHTS[light]()}
    air = mi.load_dict({"type": "homogeneous", "sigma_t": 0.04, "albedo": 0.8}) if fog else None
    outside = {"exterior": air} if fog else {}
    if fog:
        parts["fog"] = {"type": "sphere", "radius": 9, "bsdf": {"type": "null"}, "interior": air}
    for name, sensor in SENSORS.items():
        parts[name] = sensor() | ({"medium": air} if fog else {})
    cells = [(x, 0.55, z) for z in (-1.5, -0.5, 0.5, 1.5) for x in (-1.5, -0.5, 0.5, 1.5)]
    for index, (at, (shape, material, medium)) in enumerate(zip(cells, exhibits, strict=False)):
        part = SHAPES[shape](at, curve_file) | {"bsdf": MATERIALS[material]()}
        if MEDIA[medium] is not None:
            part |= {"interior": MEDIA[medium](at)} | outside
        if shape == "instance":
            parts[f"group{index}"] = {"type": "shapegroup", "part": part}
            part = {"type": "instance", "group": {"type": "ref", "id": f"group{index}"}}
        parts[f"exhibit{index}"] = part
    return parts


def test_the_scenes_hold_every_pair():
    possible = (
        pairs_of(*each, e)
        for each in itertools.product(LIGHTS, (False, True))
        for e in exhibits_under(each[0])
    )
    assert set().union(*possible) == MET


ALL = os.environ.get("NEURAL_RADIOSITY_ALL_PAIRS")
CHOSEN = SCENES if ALL else [(light, fog, shown[:4]) for light, fog, shown in SCENES[9:10]]


@pytest.mark.trains
@pytest.mark.usefixtures("uncorrected")
@pytest.mark.parametrize(
    ("light", "fog", "exhibits"), CHOSEN, ids=[f"{s[0]}{' in fog' * s[1]}" for s in CHOSEN]
)
def test_pairs_of_features_agree_with_volpath(light, fog, exhibits, tmp_path):
    (curve := tmp_path / "curve.txt").write_text(
        "".join(f"{x} 0 0 0.3\n" for x in (-0.6, -0.3, 0, 0.3, 0.6))
    )
    scene = mi.load_dict(describe(light, fog, exhibits, str(curve)), parallel=False)
    cache = train(scene)
    # With its usual roulette, volpath has no finite variance in milk, and is mostly too dark.
    judge = mi.load_dict({"type": "volpath", "rr_depth": 100})
    print(*exhibits, sep="\n")
    for index in range(len(SENSORS)):
        # The median, since one firefly of volpath can decide a region's mean.
        frames = [
            mi.render(scene, integrator=judge, spp=256, sensor=index, seed=s) for s in range(3)
        ]
        truth = np.median([regions(np.array(frame)) for frame in frames], axis=0)
        assert_agrees(regions(render(scene, cache, 256, sensor=index)), truth)
