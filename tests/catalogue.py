"""Mitsuba's built-in shapes, materials and lights, each with other values for its properties."""

import mitsuba as mi
import numpy as np
from helpers import area, camera, diffuse, film, place, rgb, room

TEXELS = np.random.default_rng(0).integers(0, 256, (4, 4, 3), np.uint8)
AXIS = np.linspace(-0.5, 0.5, 5)
DISTANCES = np.float32(np.linalg.norm(np.meshgrid(AXIS, AXIS, AXIS), axis=0) - 0.42)[..., None]
CENTRE = (0, 0.5, 0)
OBJ = """v -1 0 0\nv 1 0 0\nv 0 1 1\nv 0 2 0\nvt 0 0\nvt 1 0\nvt 0 .4\nvt 1 .9
f 1/1 2/2 3/3\nf 3/3 2/2 4/4\n"""


def bitmap(texels=TEXELS, **others):
    tiles = mi.ScalarTransform3f().scale(2)
    return {"type": "bitmap", "bitmap": mi.Bitmap(texels), "to_uv": tiles, **others}


def pose(angle=0, at=CENTRE):
    return place(at, 1, ((1, 0.2, 0), angle)).scale((0.4, 0.4, 0.3))


def aimed(x=0):
    return mi.ScalarTransform4f().look_at((x, 2, 2), CENTRE, (0, 1, 0))


def textures():
    changes = {"filter_type": "nearest", "wrap_mode": "clamp", "raw": True}
    others = [bitmap(**{name: value}) for name, value in changes.items()]
    return [*others, bitmap(wrap_mode="mirror"), bitmap(TEXELS[::-1].copy())]


def shapes(folder):
    (folder / "tent.obj").write_text(OBJ)
    for name, radius in (("thin", 0.1), ("thick", 0.2)):
        rows = (f"{x} 0.5 0 {radius}\n" for x in (-1, -0.5, 0, 0.5, 1))
        (folder / f"{name}.txt").write_text("".join(rows))
    moves = {"to_world": [pose(90), pose(180), pose(0, (0.01, 0.5, 0))]}
    flips = moves | {"flip_normals": [True]}
    for kind in ("rectangle", "cube", "disk"):
        yield {"type": kind, "to_world": pose()}, flips
    yield {"type": "cylinder", "radius": 0.4}, {"p1": [(0, 1, 0)], "flip_normals": [True]}
    yield (
        {"type": "sphere", "center": CENTRE, "radius": 0.4},
        {"radius": [0.41], "flip_normals": [True]},
    )
    tent = {"type": "obj", "filename": str(folder / "tent.obj"), "to_world": pose()}
    yield tent, flips | {"face_normals": [True], "flip_tex_coords": [False]}
    grid = {"type": "sdfgrid", "grid": mi.TensorXf(DISTANCES), "to_world": place((-0.5, 0, 0))}
    yield grid, {"normals": ["analytic"], "grid": [mi.TensorXf(DISTANCES + 0.1)]}
    for kind in ("linearcurve", "bsplinecurve"):
        curve = {"type": kind, "filename": str(folder / "thin.txt")}
        yield curve, {"filename": [str(folder / "thick.txt")], "to_world": [place((0, 0.1, 0))]}


def materials():
    rough = {"alpha": [0.3], "distribution": ["ggx"], "sample_visible": [False]}
    glass = {"int_ior": [1.3], "ext_ior": [1.1], "specular_reflectance": [0.5]}
    yield {"type": "diffuse", "reflectance": bitmap()}, {"reflectance": textures()}
    for kind in ("dielectric", "thindielectric"):
        yield {"type": kind}, glass | {"specular_transmittance": [0.5]}
    yield {"type": "roughdielectric"}, glass | rough
    yield {"type": "conductor"}, {"material": ["Au"], "type": ["dielectric"]}
    yield {"type": "roughconductor"}, rough | {"material": ["Cu"]}
    yield {"type": "plastic"}, glass | {"nonlinear": [True]}
    yield {"type": "roughplastic"}, glass | rough | {"nonlinear": [True]}
    yield {"type": "pplastic"}, glass | rough
    disney = ["roughness", "anisotropic", "spec_trans", "sheen"]
    yield {"type": "principled"}, {key: [0.3] for key in [*disney, "metallic", "clearcoat"]}
    yield {"type": "principledthin"}, {key: [0.3] for key in [*disney, "diff_trans", "eta"]}
    yield {"type": "hair"}, {"eumelanin": [0.2], "scale_tilt": [5.0], "azimuthal_roughness": [0.8]}
    yield {"type": "polarizer"}, {"transmittance": [0.5], "polarizing": [False]}
    yield {"type": "mask", "opacity": bitmap(), "bsdf": diffuse(0.5)}, {"opacity": textures()}
    pair = {"a": diffuse(0.2), "b": diffuse(0.8)}
    yield {"type": "blendbsdf", "weight": 0.3, **pair}, {"weight": [0.7], "b": [diffuse(0.7)]}
    yield {"type": "twosided", **pair}, {"a": [diffuse(0.3)]}
    bumps = {"flip_invalid_normals": [False], "use_shadowing_function": [False]}
    heights = {"type": "bumpmap", "texture": bitmap(raw=True), "scale": 0.3, "bsdf": diffuse(0.5)}
    yield heights, bumps | {"scale": [0.1]}
    yield {"type": "normalmap", "normalmap": bitmap(raw=True), "bsdf": diffuse(0.5)}, bumps

    def solid(**others):
        grid = {"type": "gridvolume", "data": mi.TensorXf(np.abs(DISTANCES)), **others}
        return {"type": "volume", "volume": grid}

    volumes = [solid(to_world=place(scale=0.5)), solid(filter_type="nearest")]
    yield {"type": "diffuse", "reflectance": solid()}, {"reflectance": volumes}


def lights():
    turned = {"to_world": [aimed(0.3)]}
    yield (
        {"type": "point", "position": (0, 2, 2)},
        {"position": [(0, 2, 2.1)], "sampling_weight": [0.0]},
    )
    spot = {"type": "spot", "to_world": aimed(), "texture": bitmap()}
    yield spot, turned | {"cutoff_angle": [30.0], "beam_width": [5.0], "texture": textures()}
    slide = {"type": "projector", "to_world": aimed(), "fov": 10.0, "irradiance": bitmap()}
    yield slide, turned | {"fov": [11.0], "scale": [2.0], "irradiance": textures()}
    yield {"type": "directional", "to_world": aimed()}, turned | {"irradiance": [rgb(1, 1, 2)]}
    yield {"type": "constant"}, {"radiance": [rgb(0.9)]}
    sky = {"type": "envmap", "bitmap": mi.Bitmap(TEXELS)}
    yield sky, turned | {"scale": [2.0], "bitmap": [mi.Bitmap(TEXELS[:, ::-1].copy())]}
    sun = {"sun_aperture": [3.0], "turbidity": [5.0], "hour": [11.0], "complex_sun": [True]}
    yield {"type": "sunsky", "to_world": place(turn=((1, 0, 0), -90))}, sun
    glow = {
        "type": "cube",
        "to_world": pose(0, (1, 1, 0)),
        "emitter": area(1) | {"radiance": bitmap()},
    }
    yield glow, {"emitter": [area(1) | {"radiance": each} for each in textures()]}


def exhibits(folder):
    """Each part, as the scene that holds it, with the scenes that differ from it in one value."""

    def scene(**parts):
        return room(sensor=camera(film=film(8)), **parts)

    def with_shape(part):
        return scene(ball=part | {"bsdf": {"type": "diffuse", "reflectance": bitmap()}})

    def with_material(part):
        return scene(ball=room()["ball"] | {"bsdf": part})

    for parts, stage in (
        (shapes(folder), with_shape),
        (materials(), with_material),
        (lights(), lambda part: scene(light=part)),
    ):
        for part, changes in parts:
            others = [(name, stage(part | {name: v})) for name in changes for v in changes[name]]
            yield part["type"], stage(part), others
