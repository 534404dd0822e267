"""Every kind of shape, material, light and scale agrees with ``path``.

Several kinds share a scene, because compiling takes longer than training. Each fills a region
of the picture, so none can hide behind the others.
"""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    area,
    assert_agrees,
    camera,
    diffuse,
    film,
    path_traced,
    place,
    render,
    rgb,
    room,
    train,
)  # fmt: skip

from neural_radiosity.train import Trainer

pytestmark = pytest.mark.usefixtures("uncorrected")

UP = ((1, 0, 0), -90)


def assert_solved(description, steps=300):
    scene = mi.load_dict(description)
    assert_agrees(render(scene, train(scene, steps), spp=256), path_traced(scene, 1024))


def gallery(*exhibits):
    """Sixteen cells seen from above, each a region. An exhibit maps a centre to a shape."""
    view = mi.ScalarTransform4f().look_at((0, 5, 0), (0, 0, 0), (0, 0, -1)).scale(2)
    cells = [(x, 0.5, z) for z in (-1.5, -0.5, 0.5, 1.5) for x in (-1.5, -0.5, 0.5, 1.5)]
    return {
        "type": "scene",
        "sensor": {"type": "orthographic", "to_world": view, "film": film()},
        "floor": {"type": "rectangle", "to_world": place(scale=3, turn=UP), "bsdf": diffuse(0.4)},
        "sky": {"type": "constant", "radiance": rgb(0.4)},
        "lamp": {"type": "sphere", "center": (4, 5, 1), "radius": 1.5, "emitter": area(8)},
    } | {f"exhibit{i}": make(cells[i]) for i, make in enumerate(exhibits)}


def ball(bsdf):
    return lambda at: {"type": "sphere", "center": at, "radius": 0.47, "bsdf": bsdf}


def tile(bsdf, turn=UP):
    return lambda at: {"type": "rectangle", "to_world": place(at, 0.45, turn), "bsdf": bsdf}


def bitmap(pixels, **others):
    return {"type": "bitmap", "data": mi.TensorXf(np.float32(pixels)), "raw": True, **others}


def checkers(a, b):
    scale = mi.ScalarTransform3f().scale(3)
    return {"type": "checkerboard", "color0": a, "color1": b, "to_uv": scale}


@pytest.mark.trains
def test_metal_glass_and_plastic():
    red = {"diffuse_reflectance": rgb(0.7, 0.1, 0.1)}
    assert_solved(gallery(
        ball({"type": "conductor", "material": "Au"}),
        ball({"type": "roughconductor", "alpha": 0.3}),
        ball({"type": "roughconductor", "alpha_u": 0.03, "alpha_v": 0.4, "distribution": "ggx"}),
        ball({"type": "dielectric"}),
        ball({"type": "roughdielectric", "alpha": 0.3}),
        tile({"type": "thindielectric"}),
        ball({"type": "plastic", **red}),
        ball({"type": "roughplastic", "nonlinear": True, **red}),
        ball({"type": "pplastic", **red}),
        ball({"type": "roughplastic", "diffuse_reflectance": rgb(0.0), "alpha": 0.4}),
    ), steps=800)  # fmt: skip


@pytest.mark.trains
@pytest.mark.slow
def test_layered_and_textured_materials():
    rng = np.random.default_rng(0)
    tilted = np.tile([0.7, 0.5, 0.9], (2, 2, 1)) + 0.1 * rng.random((2, 2, 3))
    two_faced = {
        "type": "twosided",
        "front": diffuse(0.1, 0.8, 0.1),
        "back": diffuse(0.8, 0.1, 0.8),
    }
    down = ((1, 0, 0), 90)
    assert_solved(gallery(
        ball({"type": "blendbsdf", "weight": 0.5, "a": diffuse(0.6), "b": {"type": "conductor"}}),
        ball({"type": "blendbsdf", "weight": checkers(0.0, 1.0), "a": diffuse(0.0),
              "b": {"type": "roughconductor"}}),
        tile({"type": "mask", "opacity": 0.5, "bsdf": diffuse(0.9, 0.9, 0.1)}),
        tile({"type": "mask", "opacity": checkers(0.0, 1.0), "bsdf": diffuse(0.9)}, down),
        ball({"type": "null"}),
        tile(two_faced),
        tile(two_faced, down),
        tile({"type": "twosided", "bsdf": diffuse(0.9)}, down),
        tile({"type": "normalmap", "normalmap": bitmap(tilted), "bsdf": diffuse(0.8)}),
        tile({"type": "bumpmap", "texture": bitmap(rng.random((8, 8, 1))), "scale": 0.1,
              "bsdf": diffuse(0.8)}),
        tile({"type": "diffuse", "reflectance": checkers(rgb(0.0), rgb(0.9, 0.0, 0.5))}),
    ))  # fmt: skip


@pytest.mark.trains
@pytest.mark.slow
def test_principled_hair_and_python_materials():
    class Phong(mi.BSDF):
        """Two-sided and view-dependent, and deaf to the lobes that a context asks for."""

        def __init__(self, props):
            super().__init__(props)
            sides = mi.BSDFFlags.FrontSide | mi.BSDFFlags.BackSide
            self.m_components = [mi.BSDFFlags.GlossyReflection | sides]
            self.m_flags = self.m_components[0]
            self.colour = mi.Color3f(0.2, 0.7, 0.4)

        def sample(self, context, si, sample1, sample2, active):
            sample = mi.BSDFSample3f(
                dr.mulsign(mi.warp.square_to_cosine_hemisphere(sample2), si.wi.z)
            )
            value, sample.pdf = self.eval_pdf(context, si, sample.wo, active)
            sample.eta, sample.sampled_type = 1, +mi.BSDFFlags.GlossyReflection
            return sample, (value / sample.pdf) & (sample.pdf > 0)

        def eval(self, context, si, wo, active):
            lobe = dr.square(dr.maximum(dr.dot(mi.reflect(si.wi), wo), 0))
            return self.colour * 2 * lobe * self.pdf(context, si, wo, active)

        def pdf(self, context, si, wo, active):
            return dr.maximum(dr.mulsign(wo.z, si.wi.z), 0) * dr.inv_pi

        def eval_pdf(self, context, si, wo, active):
            return self.eval(context, si, wo, active), self.pdf(context, si, wo, active)

        def to_string(self):
            return "Phong[]"

    mi.register_bsdf("phong", lambda props: Phong(props))
    blue = {"base_color": rgb(0.2, 0.3, 0.8)}
    assert_solved(gallery(
        ball({"type": "principled", "metallic": 0.4, "clearcoat": 0.8, "sheen": 0.5, **blue}),
        ball({"type": "principled", "spec_trans": 0.7, "roughness": 0.4, **blue}),
        tile({"type": "principledthin", "diff_trans": 1.0, **blue}),
        ball({"type": "hair"}),
        ball({"type": "phong"}),
        tile({"type": "polarizer"}),
    ))  # fmt: skip


@pytest.mark.trains
def test_shapes(tmp_path):
    def curve(kind):
        def make(at):
            path = tmp_path / f"{kind}.txt"
            path.write_text("".join(f"{x} 0 0 0.3\n" for x in (-0.3, -0.2, 0, 0.2, 0.3)))
            return {
                "type": kind,
                "filename": str(path),
                "to_world": place(at),
                "bsdf": diffuse(0.9),
            }

        return make

    def painted_mesh(at):
        props = mi.Properties()
        colours = {"type": "mesh_attribute", "name": "vertex_color"}
        props["bsdf"] = mi.load_dict({"type": "diffuse", "reflectance": colours})
        mesh = mi.Mesh("tent", 5, 4, props=props, has_vertex_normals=True)
        corners = [(-1, 0, -1), (-1, 0, 1), (1, 0, 1), (1, 0, -1), (0, 0.7, 0)]
        mesh.add_attribute("vertex_color", 3, np.random.default_rng(1).random(15).tolist())
        parameters = mi.traverse(mesh)
        parameters["vertex_positions"] = np.float32(0.45 * np.array(corners) + at).ravel()
        parameters["faces"] = np.uint32([0, 1, 4, 1, 2, 4, 2, 3, 4, 3, 0, 4])
        parameters.update()
        return mesh

    axis = np.linspace(-0.5, 0.5, 12)
    distances = np.linalg.norm(np.meshgrid(axis, axis, axis), axis=0) - 0.42
    pink = diffuse(0.9, 0.4, 0.6)
    group = {"type": "shapegroup", "part": {"type": "cube", "bsdf": pink}}
    assert_solved({"group": group} | gallery(
        lambda at: {"type": "disk", "to_world": place(at, 0.45, UP), "bsdf": pink},
        lambda at: {"type": "disk", "to_world": place(at, 0.45, ((1, 0, 0), 90)), "bsdf": pink,
                    "flip_normals": True},
        lambda at: {"type": "cylinder", "p0": (at[0] - 0.4, *at[1:]), "p1": (at[0] + 0.4, *at[1:]),
                    "radius": 0.4, "bsdf": pink},
        lambda at: {"type": "instance", "to_world": place(at, 0.35, ((1, 1, 0), 30)),
                    "group": {"type": "ref", "id": "group"}},
        lambda at: {"type": "sdfgrid", "grid": mi.TensorXf(np.float32(distances[..., None])),
                    "to_world": place(np.subtract(at, 0.5)), "bsdf": pink},
        curve("linearcurve"),
        curve("bsplinecurve"),
        painted_mesh,
    ))  # fmt: skip


def aimed(origin, target):
    return mi.ScalarTransform4f().look_at(origin, target, (0, 0, 1))


@pytest.mark.trains
def test_point_spot_directional_and_projector_lights():
    assert_solved(room(
        lamp=None,
        point={"type": "point", "position": (-1, 1, 0.5), "intensity": rgb(2, 0.2, 0.2)},
        spot={"type": "spot", "to_world": aimed((1, 2, 1), (0.5, 0, 0)), "intensity": rgb(1, 9, 1)},
        sun={"type": "directional", "direction": (0.3, -1, -0.5), "irradiance": rgb(0.2, 0.2, 1.5)},
        projector={"type": "projector", "to_world": aimed((0, 1.5, 2), (0, 1, -1)), "fov": 40,
                   "irradiance": checkers(0.0, 8.0)},
    ), steps=800)  # fmt: skip


@pytest.mark.trains
def test_envmap_and_a_textured_lamp_that_reflects():
    sky = np.random.default_rng(2).random((8, 16, 3), np.float32) ** 4
    glow = {"type": "area", "radiance": bitmap([[[2, 0, 0], [0, 1, 0]], [[0, 0, 0], [1, 1, 3]]])}
    description = room(lamp=None, sky={"type": "envmap", "bitmap": mi.Bitmap(sky)})
    description["wall"]["emitter"] = glow
    assert_solved(description)


@pytest.mark.trains
@pytest.mark.slow
def test_sunsky_over_a_huge_ground_plane():
    ground = {"type": "rectangle", "to_world": place(scale=1e4, turn=UP), "bsdf": diffuse(0.5)}
    sky = {"type": "sunsky", "to_world": place(turn=UP), "hour": 14.0}
    assert_solved(room(lamp=None, wall=None, floor=ground, sky=sky))


@pytest.mark.trains
@pytest.mark.parametrize(
    "scale",
    [{"unit": 1e3, "power": 1e-4}, {"unit": 1e-2, "power": 1e4, "shift": (3, -2, 1)}],
)
def test_units_position_and_lamp_strength(scale):
    assert_solved(room(**scale))


@pytest.mark.trains
def test_thin_wall_lit_from_one_side_does_not_leak():
    paper = {"type": "twosided", "bsdf": diffuse(0.7)}
    scene = mi.load_dict({
        "type": "scene",
        "sensor": camera((0, 0, 3), (0, 0, 0)),
        "behind": camera((0, 0, -3), (0, 0, 0)),
        "wall": {"type": "rectangle", "to_world": place(scale=2), "bsdf": paper},
        "lamp": {"type": "sphere", "center": (0, 3, 2), "radius": 1, "emitter": area(30)},
    })  # fmt: skip
    cache = train(scene)
    dark, lit = sorted((render(scene, cache, sensor=index) for index in (0, 1)), key=np.mean)
    assert lit.mean() > 0.1
    assert dark.max() < 0.02 * lit.mean()


@pytest.mark.trains
def test_scene_without_light_is_black():
    scene = mi.load_dict(room(lamp=None))
    trainer = Trainer(scene)
    assert trainer.done
    assert not render(scene, trainer.cache).any()


@pytest.mark.trains
def test_mirrors_and_glass_need_no_training():
    sky = np.random.default_rng(3).random((4, 8, 3), np.float32)
    description = room(lamp=None, wall=None, sky={"type": "envmap", "bitmap": mi.Bitmap(sky)})
    description["floor"]["bsdf"] = {"type": "conductor", "material": "Cu"}
    description["ball"]["bsdf"] = {"type": "dielectric"}
    scene = mi.load_dict(description)
    trainer = Trainer(scene)
    assert trainer.done
    assert_agrees(render(scene, trainer.cache, spp=256), path_traced(scene), 0.02)


@pytest.mark.trains
@pytest.mark.slow
def test_a_view_that_training_never_had():
    scene = mi.load_dict(room(sensor=None))
    sensor = mi.load_dict(camera((1.8, 0.7, -0.8), (0, 0.3, 0.3)))
    assert_agrees(render(scene, train(scene), sensor=sensor), path_traced(scene, sensor=sensor))
