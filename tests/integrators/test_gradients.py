"""Derivatives of ``mi.render``, against ``prb`` and against finite differences of ``path``."""

import gc
import warnings
from types import SimpleNamespace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    SIZE,
    assert_agrees,
    camera,
    diffuse,
    film,
    furnace,
    path_traced,
    place,
    rgb,
    room,
    traced_by,
    train,
    under_a_sheet,
)

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.gradients.parameters import mitsuba_integrator
from neural_radiosity.options import Options
from neural_radiosity.provider import Light
from neural_radiosity.scenes.snapshot import SceneSnapshot

WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, (SIZE, SIZE, 3)).astype(np.float32)


def attach(scene, keys):
    """The scene's parameters, and the arrays that ``keys`` now have."""
    parameters = mi.traverse(scene)
    leaves = [dr.detach(parameters[key]) for key in keys]
    dr.enable_grad(leaves)
    parameters.update(dict(zip(keys, leaves, strict=True)))
    return parameters, leaves


def backward(scene, integrator, keys, spp=512):
    parameters, leaves = attach(scene, keys)
    image = mi.render(scene, parameters, integrator=integrator, spp=1, spp_grad=spp)
    dr.backward(dr.mean(image * WEIGHTS, axis=None))
    return [np.ravel(dr.grad(leaf)) for leaf in leaves]


def forward(scene, integrator, key, spp=512):
    gc.collect()  # forward mode also reaches the parameters of scenes that await collection
    parameters, (leaf,) = attach(scene, [key])
    image = mi.render(scene, parameters, integrator=integrator, spp=1, spp_grad=spp)
    dr.forward(leaf)
    return np.array(dr.grad(image))


def prb():
    return mi.load_dict({"type": "prb", "max_depth": -1})


def ours(scene, steps=300):
    return NeuralRadiosityIntegrator(train(scene, steps))


@pytest.mark.trains
@pytest.mark.slow
def test_every_bounce_counts_in_a_furnace():
    scene = mi.load_dict(furnace(0.8))
    integrator = ours(scene, 500)
    albedo, emission = backward(
        scene, integrator, ["wall.bsdf.reflectance.value", "wall.emitter.radiance.value"]
    )
    assert albedo.sum() / WEIGHTS.mean() == pytest.approx(1 / 0.2**2, rel=0.05)
    assert emission.sum() / WEIGHTS.mean() == pytest.approx(1 / 0.2, rel=0.03)


@pytest.mark.trains
def test_textures_coats_black_paint_lamps_and_skies_agree_with_prb():
    rng = np.random.default_rng(0)
    texture = {"type": "bitmap", "data": mi.TensorXf(rng.uniform(0.3, 0.8, (2, 2, 3))), "raw": True}
    description = room(
        sky={"type": "envmap", "bitmap": mi.Bitmap(rng.random((3, 2, 3), np.float32))}
    )
    description["floor"]["bsdf"] = {"type": "diffuse", "reflectance": texture}
    description["wall"]["bsdf"] = diffuse(0.0, 0.5, 0.7)
    description["ball"]["bsdf"] = {"type": "roughplastic", "diffuse_reflectance": rgb(0.4)}
    keys = ["floor.bsdf.reflectance.data", "ball.bsdf.diffuse_reflectance.value"]
    keys += ["lamp.emitter.radiance.value", "sky.data", "wall.bsdf.reflectance.value"]
    scene = mi.load_dict(description)
    found = backward(scene, ours(scene), keys)
    # prb divides by the albedo, so it needs one that is not quite zero.
    mi.traverse(scene).update({keys[-1]: (1e-3, 0.5, 0.7)})
    for key, mine, theirs in zip(keys, found, backward(scene, prb(), keys), strict=True):
        assert np.linalg.norm(mine - theirs) < 0.05 * np.linalg.norm(theirs), key


@pytest.mark.trains
@pytest.mark.slow
def test_forward_mode_equals_finite_differences_through_a_mirror_and_a_sheet():
    description = room()
    description["wall"]["bsdf"] = {"type": "conductor", "specular_reflectance": 0.6}
    description["ball"]["bsdf"] = {"type": "mask", "opacity": 0.6, "bsdf": diffuse(0.1)}
    scene = mi.load_dict(description)
    integrator, parameters = ours(scene), mi.traverse(scene)
    keys = ["floor.bsdf.reflectance.value", "wall.bsdf.specular_reflectance.value"]
    for key in [*keys, "ball.bsdf.opacity.value"]:
        value, images = dr.copy(parameters[key]), []
        for step in (0.1, -0.1, 0):
            parameters.update({key: value + step})
            images += [path_traced(scene, 2048)] if step else []
        expected = (images[0] - images[1]) / 0.2
        derivative = forward(scene, integrator, key, 1024)
        assert derivative.mean() == pytest.approx(expected.mean(), rel=0.05), key
        parameters.update({key: value})
    assert_agrees(forward(scene, integrator, keys[0]), forward(scene, prb(), keys[0]), 0.1)


@pytest.mark.trains
@pytest.mark.slow
def test_roughness_agrees_with_prb():
    description = room()
    description["floor"]["bsdf"] = {"type": "roughconductor", "alpha": 0.4, "distribution": "ggx"}
    scene, key = mi.load_dict(description), ["floor.bsdf.alpha.value"]
    expected = backward(scene, prb(), key, 4096)[0]
    assert backward(scene, ours(scene), key, 2048)[0] == pytest.approx(expected, rel=0.15)


def test_the_loop_of_the_tutorials_recovers_a_colour(room_scene, room_cache):
    key, photo = "wall.bsdf.reflectance.value", mi.TensorXf(path_traced(room_scene))
    integrator = NeuralRadiosityIntegrator(room_cache, follow=True)
    parameters, optimizer = mi.traverse(room_scene), mi.ad.Adam(0.04, {key: mi.Color3f(0.5)})
    for step in range(40):
        parameters.update(optimizer)
        image = mi.render(room_scene, parameters, integrator=integrator, spp=4, seed=step)
        dr.backward(dr.mean(dr.square(image - photo), axis=None))
        optimizer.set_learning_rate(0.04 * (1 - step / 40))
        optimizer.step()
    assert np.ravel(optimizer[key]) == pytest.approx([0.3, 0.5, 0.7], abs=0.03)


@pytest.mark.parametrize(
    ("key", "kind", "depth"),
    [
        pytest.param("ball.to_world", "prb_projective", 2, marks=pytest.mark.slow),
        ("wall.bsdf.reflectance.value", "prb", 3),
    ],
)
def test_places_and_bounded_depths_have_the_gradient_of_mitsuba(key, kind, depth):
    sensor = camera(film=film(sample_border=True, rfilter={"type": "gaussian"}))
    scene = mi.load_dict(room(sensor=sensor), optimize=False)
    parameters = mi.traverse(scene)
    start = type(parameters[key])(parameters[key])

    def gradient(name):
        x = mi.Float(0)
        dr.enable_grad(x)
        moved = mi.Transform4f().translate([0, 0, x]) @ start if "world" in key else start + x
        parameters.update({key: moved})
        integrator = mi.load_dict({"type": name, "max_depth": depth})
        image = mi.render(scene, parameters, integrator=integrator, spp=16)
        dr.backward(dr.mean(image * WEIGHTS, axis=None))
        return dr.grad(x)[0]

    expected = gradient(kind)
    assert abs(expected) > 1e-3
    assert gradient("neural_radiosity") == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("key", ["ball.to_world", "lamp.to_world"])
def test_without_a_cache_places_are_handed_to_the_projective_integrator(room_scene, key):
    attach(room_scene, [key])
    light = Light(SceneSnapshot(room_scene), None, SimpleNamespace(is_empty=True))
    assert mitsuba_integrator(light, Options()) == "prb_projective"


def test_a_density_has_the_gradient_of_beer_s_law(never_pays):
    ink = {"type": "homogeneous", "albedo": 0.0, "sigma_t": 0.5}
    scene = mi.load_dict({
        "type": "scene",
        "sensor": camera((0, 0, 9), (0, 0, 0), fov=1),
        "slab": {"type": "cube", "bsdf": {"type": "null"}, "interior": ink},
        "sky": {"type": "constant"},
    })  # fmt: skip
    key = "slab.interior_medium.sigma_t.value.value"
    (found,) = backward(scene, NeuralRadiosityIntegrator(), [key], 256)
    assert found == pytest.approx(-2 * np.exp(-1) * WEIGHTS.mean(), rel=0.05)


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
def test_all_light_of_a_bulb_in_a_tinted_globe_has_its_derivative():
    """The picture is linear in the bulb's intensity, and nearly so in the globe's tint."""
    bulb = {"type": "point", "position": (0, 2.5, 0.5), "intensity": rgb(8)}
    glass = {"type": "dielectric", "specular_transmittance": 0.8}
    globe = {"type": "sphere", "center": bulb["position"], "radius": 0.05, "bsdf": glass}
    scene = mi.load_dict(room(lamp=bulb, globe=globe))
    cache = train(scene, 150)
    keys = ["lamp.intensity.value", "globe.bsdf.specular_transmittance.value"]
    for depth in (-1, 6):
        integrator = NeuralRadiosityIntegrator(cache, max_depth=depth)
        image = np.array(integrator.render(scene, spp=64))
        intensity, tint = backward(scene, integrator, keys, 64)
        assert 8 * intensity.sum() == pytest.approx(np.mean(image * WEIGHTS), rel=0.05)
        assert 0.8 * tint.sum() == pytest.approx(np.mean(image * WEIGHTS), rel=0.05)
    mi.traverse(scene).update({keys[1]: 0.8})  # forward mode allows no other attached parameter
    assert_agrees(8 * forward(scene, integrator, keys[0], 64), image)


@pytest.mark.trains
@pytest.mark.slow
def test_photons_on_walls_that_lie_on_the_faces_of_their_cells_count_once():
    box = {key: part for key, part in mi.cornell_box().items() if key != "light"}
    box["sensor"]["film"] = film()
    box["bulb"] = {"type": "point", "position": (0, 0.5, 0), "intensity": rgb(2)}
    glass = {"type": "dielectric"}
    box["globe"] = {"type": "sphere", "center": (0, 0.5, 0), "radius": 0.15, "bsdf": glass}
    scene = mi.load_dict(box)
    integrator = ours(scene, 150)
    image = np.array(integrator.render(scene, spp=64))
    (found,) = backward(scene, integrator, ["bulb.intensity.value"], 64)
    assert 2 * found.sum() == pytest.approx(np.mean(image * WEIGHTS), rel=0.06)


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
def test_the_shade_of_a_blind_under_a_point_lamp_has_its_derivative():
    scene = blind_under_a_point_lamp({"type": "mask", "opacity": 0.5, "bsdf": diffuse(0.0)})
    integrator = ours(scene)
    image = np.array(integrator.render(scene, spp=64))
    key = "sheet.bsdf.opacity.value"
    (found,) = backward(scene, integrator, [key], 64)
    assert found == pytest.approx(-np.mean(image * WEIGHTS) / 0.5, rel=0.05)
    assert_agrees(-0.5 * forward(scene, integrator, key, 64), image)


def blind_under_a_point_lamp(bsdf):
    description = under_a_sheet(bsdf)
    description["lamp"] = {"type": "point", "position": (0, 3, 1), "intensity": rgb(20)}
    return mi.load_dict(description)


def test_the_shade_of_a_blind_has_its_derivative_without_a_cache(never_pays):
    scene = blind_under_a_point_lamp({"type": "mask", "opacity": 0.5, "bsdf": diffuse(0.0)})
    integrator = NeuralRadiosityIntegrator()
    image = np.array(integrator.render(scene, spp=64))
    (found,) = backward(scene, integrator, ["sheet.bsdf.opacity.value"], 64)
    assert found == pytest.approx(-np.mean(image * WEIGHTS) / 0.5, rel=0.05)


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_the_shade_of_a_bumpy_blend_with_a_mask_has_both_derivatives():
    """The picture is in proportion to (1 - weight) (1 - opacity)."""
    mask = {"type": "mask", "opacity": 0.4, "bsdf": diffuse(0.0)}
    blend = {"type": "blendbsdf", "weight": 0.2, "a": mask, "b": diffuse(0.0)}
    normals = {"type": "rgb", "value": (0.5, 0.5, 1)}
    scene = blind_under_a_point_lamp({"type": "normalmap", "normalmap": normals, "bsdf": blend})
    integrator = ours(scene)
    loss = np.mean(np.array(integrator.render(scene, spp=64)) * WEIGHTS)
    keys = ["sheet.bsdf.nested_bsdf.weight.value", "sheet.bsdf.nested_bsdf.bsdf_0.opacity.value"]
    weight, opacity = backward(scene, integrator, keys, 128)
    assert weight == pytest.approx(-loss / 0.8, rel=0.05)
    assert opacity == pytest.approx(-loss / 0.6, rel=0.05)


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_blend_with_a_mirror_within_a_mask():
    """The picture is 1 - opacity + opacity (0.25 + 0.75 weight)."""
    blend = {"type": "blendbsdf", "weight": 0.4, "a": diffuse(0.25), "b": {"type": "conductor"}}
    scene = sheet_before_a_sky(0.6, blend)
    integrator = ours(scene, 60)
    keys = ["sheet.bsdf.nested_bsdf.weight.value", "sheet.bsdf.opacity.value"]
    (found,) = backward(scene, integrator, keys[:1], 256)
    assert found == pytest.approx(0.6 * 0.75 * WEIGHTS.mean(), rel=0.06)
    with pytest.raises(RuntimeError) as refusal:
        backward(scene, integrator, keys, 4)
    assert "Optimise them in turns" in str(refusal.getrepr())


@pytest.mark.filterwarnings("error")
def test_gradients_pass_moment(room_scene, room_cache):
    key = "wall.bsdf.reflectance.value"
    wrapper = mi.load_dict({"type": "moment", "inner": NeuralRadiosityIntegrator(room_cache)})
    parameters, (leaf,) = attach(room_scene, [key])
    image = mi.render(room_scene, parameters, integrator=wrapper, spp=64)
    dr.backward(dr.mean(image[:, :, :3] * WEIGHTS, axis=None))
    (expected,) = backward(room_scene, prb(), [key], 64)
    assert np.ravel(dr.grad(leaf)) == pytest.approx(expected, rel=0.05)


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_lamps_that_are_off_black_paint_dim_channels_and_hidden_weights():
    class Learned(mi.Texture):
        weight = dr.opaque(mi.Float, 0.5)  # as a network's weights, outside traverse()

        def eval(self, si, active=True):
            return mi.Color3f(self.weight)

        def mean(self):
            return 0.5

    description = room(bulb={"type": "point", "position": (-1, 1.5, 1), "intensity": rgb(0.0)})
    description["floor"]["bsdf"] = diffuse(0.7, 0.03, 0.08)
    description["wall"]["bsdf"] = diffuse(0.0)
    description["ball"]["bsdf"]["reflectance"] = Learned(mi.Properties())
    keys = ["bulb.intensity.value", "wall.bsdf.reflectance.value", "floor.bsdf.reflectance.value"]
    scene = mi.load_dict(description, optimize=False)

    def gradients(integrator):
        dr.enable_grad(Learned.weight)
        dr.clear_grad(Learned.weight)
        return [*backward(scene, integrator, keys, 256), np.ravel(dr.grad(Learned.weight))]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dr.Jit cannot record")  # it says how to list the weight
        found = gradients(ours(scene, 60))
    # prb divides by the albedo, so it needs one that is not quite zero.
    mi.traverse(scene).update({keys[1]: 1e-3})
    for mine, theirs in zip(found, gradients(prb()), strict=True):
        assert mine == pytest.approx(theirs, rel=0.1)


@pytest.mark.trains
@pytest.mark.slow
def test_blends_with_a_mirror_and_indices_of_refraction_equal_finite_differences():
    description = room(sky={"type": "constant", "radiance": rgb(0.3)})
    paint, mirror = diffuse(0.7, 0.2, 0.2), {"type": "conductor"}
    description["wall"]["bsdf"] = {"type": "blendbsdf", "weight": 0.4, "a": paint, "b": mirror}
    description["ball"]["bsdf"] = {"type": "thindielectric"}
    description["floor"]["bsdf"] = {"type": "roughdielectric", "alpha": 0.4}
    scene = mi.load_dict(description)
    keys = ["wall.bsdf.weight.value", "ball.bsdf.eta", "floor.bsdf.eta"]
    found, parameters = backward(scene, ours(scene, 100), keys, 1024), mi.traverse(scene)
    for key, gradient in zip(keys, found, strict=True):
        value, sums = dr.detach(parameters[key]), []
        for step in (0.15, -0.15, 0):
            parameters.update({key: value + step})
            sums += [np.mean(path_traced(scene, 2048) * WEIGHTS)] if step else []
        assert gradient == pytest.approx((sums[0] - sums[1]) / 0.3, rel=0.1), key


def sheet_before_a_sky(opacity, bsdf=None, **others):
    sheet = {"type": "mask", "opacity": opacity, "bsdf": bsdf or diffuse(0.25)}
    return mi.load_dict({
        "type": "scene",
        "sensor": camera((0, 0, 2), (0, 0, 0), **others),
        "sheet": {"type": "rectangle", "bsdf": sheet},
        "sky": {"type": "constant"},
    })  # fmt: skip


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
def test_an_opacity_of_0_or_1_has_its_derivative():
    """The picture is 1 - 0.75 opacity."""
    key = "sheet.bsdf.opacity.value"
    scene = sheet_before_a_sky(1.0)
    integrator = NeuralRadiosityIntegrator(train_steps=60)
    for opacity in (1.0, 0.0):
        mi.traverse(scene).update({key: opacity})
        (found,) = backward(scene, integrator, [key], 256)
        assert found == pytest.approx(-0.75 * WEIGHTS.mean(), rel=0.06)
        assert mi.traverse(scene)[key][0] == opacity
    assert forward(scene, integrator, key, 256).mean() == pytest.approx(-0.75, rel=0.06)


@pytest.mark.filterwarnings("error")
def test_alpha_grows_with_the_opacity(never_pays):
    key = "sheet.bsdf.opacity.value"
    scene = sheet_before_a_sky(0.3, film=film(pixel_format="rgba"))
    integrator = NeuralRadiosityIntegrator(hide_emitters=True, max_depth=2)
    assert forward(scene, integrator, key, 4)[..., 3] == pytest.approx(1, rel=1e-3)
    parameters, (leaf,) = attach(scene, [key])
    image = mi.render(scene, parameters, integrator=integrator, spp=4)
    dr.backward(dr.mean(image[:, :, 3], axis=None))
    assert dr.grad(leaf)[0] == pytest.approx(1, rel=1e-3)


def camera_gradients(scene, integrator, baseline, spp=512):
    """By a step aside, a step ahead and a turn: backward, forward, and by finite differences."""
    parameters = mi.traverse(scene)
    start = mi.Transform4f(parameters["sensor.to_world"])
    ramp = np.linspace(-1, 2, SIZE, dtype=np.float32)
    weights = (ramp[None, :] + ramp[:, None] ** 2)[..., None] * np.ones(3, np.float32)

    def move(x):
        pose = start.translate([x[0], 0, x[1]]).rotate([0, 1, 0], 20 * x[2])
        parameters.update({"sensor.to_world": pose})

    def loss(x):
        move(x)
        image = mi.render(scene, parameters, integrator=integrator, spp=1, spp_grad=spp)
        return dr.mean(image * weights, axis=None)

    x = mi.Vector3f(0)
    dr.enable_grad(x)
    dr.backward(loss(x))
    found = np.ravel(dr.grad(x))
    x = mi.Vector3f(0)
    dr.enable_grad(x)
    result = loss(x)
    dr.set_grad(x, [1, 0, 0])
    aside = float(dr.forward_to(result).array[0])
    expected = []
    for step in 0.05 * np.eye(3):
        sums = []
        for sign in (1, -1):
            move(mi.Vector3f((sign * step).tolist()))
            sums.append(np.mean(traced_by(baseline, scene, 2048) * weights))
        expected.append((sums[0] - sums[1]) / 0.1)
    return found, aside, np.array(expected)


@pytest.mark.filterwarnings("error")
def test_the_camera_has_the_gradient_of_finite_differences(room_scene, room_cache):
    integrator = NeuralRadiosityIntegrator(room_cache)
    found, aside, expected = camera_gradients(room_scene, integrator, "path")
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)
    assert aside == pytest.approx(expected[0], rel=0.1)


def test_the_camera_has_its_gradient_without_a_cache_too(room_scene, never_pays):
    found, _, expected = camera_gradients(room_scene, NeuralRadiosityIntegrator(), "path")
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_camera_has_its_gradient_while_a_shape_is_attached(never_pays):
    sensor = camera(film=film(sample_border=True, rfilter={"type": "gaussian"}))
    box = {"type": "cube", "to_world": place((1, 0.2, 0.5), 0.2)}
    scene = mi.load_dict(room(sensor=sensor, box=box), optimize=False)
    integrator = NeuralRadiosityIntegrator(max_depth=2)
    start = mi.Transform4f(scene.sensors()[0].world_transform())

    def gradient(keys):
        parameters, _ = attach(scene, keys)
        rise = mi.Float(0)
        dr.enable_grad(rise)
        parameters.update({"sensor.to_world": start.translate(mi.Vector3f(0, rise, 0))})
        dr.backward(dr.mean(mi.render(scene, parameters, integrator=integrator, spp=16), axis=None))
        return dr.grad(rise)[0]

    alone = gradient([])
    assert alone < -0.01
    assert gradient(["box.vertex_positions"]) == pytest.approx(alone, rel=0.01)


@pytest.mark.slow
def test_a_camera_in_smoke_has_the_gradient_of_finite_differences(never_pays):
    smoke = mi.load_dict({"type": "homogeneous", "albedo": 0.0, "sigma_t": 0.3})
    scene = mi.load_dict(room(sensor=camera(medium=smoke)))
    found, _, expected = camera_gradients(scene, NeuralRadiosityIntegrator(), "volpath")
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.filterwarnings("error")
def test_gradients_pass_aov_without_a_warning(room_scene, room_cache):
    inner, key = NeuralRadiosityIntegrator(room_cache), "wall.bsdf.reflectance.value"
    wrapper = mi.load_dict({"type": "aov", "aovs": "z:depth", "inner": inner})
    parameters, (leaf,) = attach(room_scene, [key])
    image = mi.render(room_scene, parameters, integrator=wrapper, spp=64)
    dr.backward(dr.mean(image[:, :, :3] * WEIGHTS, axis=None))
    assert np.ravel(dr.grad(leaf)) == pytest.approx(
        backward(room_scene, prb(), [key], 64)[0], rel=0.1
    )
