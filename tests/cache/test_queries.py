"""Radiance and irradiance as data, against closed forms and Mitsuba's own integrators."""

import runpy
import sys
from pathlib import Path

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
    furnace,
    lit_through_glass,
    path_traced,
    place,
    render,
    rgb,
    room,
    train,
)

from neural_radiosity import NeuralRadiosityError

pytestmark = pytest.mark.trains
UP, FLOOR = (0, 1, 0), ((1, 0, 0), -90)
EXAMPLES = Path(__file__).parents[2] / "examples"


def irradiance(scene, cache, points, normals=UP, **options):
    return np.array(cache.bind(scene).irradiance(points, normals, **options)).T


def rays_down(count=64):
    x = dr.linspace(mi.Float, -1.5, 1.5, count)
    return mi.Ray3f(mi.Point3f(x, 2, 0.2), mi.Vector3f(0, -1, 0))


def test_radiance_is_the_closed_form_without_emission():
    scene = mi.load_dict(furnace(0.5))
    si = scene.ray_intersect(
        mi.Ray3f(0, mi.warp.square_to_uniform_sphere(mi.Point2f([0.1, 0.5, 0.8], 0.3)))
    )
    light = train(scene, 150).bind(scene)
    assert np.allclose(light.radiance(si), 1, rtol=0.02)
    assert np.array(light.radiance(si, mi.Bool(True, False, True)).x)[1] == 0


@pytest.mark.filterwarnings("error")
def test_radiance_works_in_symbolic_loops_and_frozen_functions(room_scene, room_cache):
    light = room_cache.bind(room_scene)
    expected = np.array(light.radiance(room_scene.ray_intersect(rays_down())))

    @dr.syntax
    def thrice(scene, light, ray):
        total, count = mi.Spectrum(0), dr.zeros(mi.UInt32, dr.width(ray))
        while count < 3:
            total += light.radiance(scene.ray_intersect(ray))
            count += 1
        return total

    assert expected.min() > 0
    assert np.allclose(thrice(room_scene, light, rays_down()), 3 * expected, rtol=1e-4)
    for frozen in (
        dr.freeze(thrice),
        dr.freeze(lambda scene, _, ray: 3 * light.radiance(scene.ray_intersect(ray))),
    ):
        for _ in range(3):
            assert np.allclose(frozen(room_scene, light, rays_down()), 3 * expected, rtol=1e-4)
        assert frozen.n_recordings < 3


@pytest.mark.filterwarnings("ignore:The cache")
def test_the_cache_covers_neither_mirrors_nor_glass_nor_the_void():
    kinds = ["diffuse", "roughplastic", "plastic", "conductor", "dielectric", "roughdielectric"]
    parts = {
        kind: {"type": "sphere", "center": (i, 0, 0), "radius": 0.4, "bsdf": {"type": kind}}
        for i, kind in enumerate(kinds)
    }
    scene = mi.load_dict({"type": "scene", "sky": {"type": "constant"}} | parts)
    si = scene.ray_intersect(
        mi.Ray3f(mi.Point3f(dr.arange(mi.Float, 7), 2, 0), mi.Vector3f(0, -1, 0))
    )
    light = train(scene, 3).bind(scene)
    assert list(light.covers(si)) == [True, True] + [False] * 5
    assert not np.array(light.radiance(si))[:, 3:].any()


def test_a_point_source_follows_the_inverse_square_law():
    scene = mi.load_dict({"type": "scene", "lamp": {"type": "point", "intensity": rgb(5)}})
    points = np.random.default_rng(0).uniform(-2, 2, (20, 3))
    expected = 5 * np.maximum(-points[:, 1], 0) / np.linalg.norm(points, axis=1) ** 3
    assert np.allclose(
        irradiance(scene, train(scene), points, (0, 7, 0))[:, 0], expected, rtol=1e-3
    )


def test_an_area_source_over_a_black_room_has_its_form_factor():
    lamp = {"type": "rectangle", "to_world": place((0, 3, 0), 0.5, ((1, 0, 0), 90))}
    floor = {"type": "rectangle", "to_world": place(scale=2, turn=FLOOR), "bsdf": diffuse(0)}
    lamp |= {"emitter": area(2), "bsdf": diffuse(0)}
    scene = mi.load_dict({"type": "scene", "lamp": lamp, "floor": floor})

    def corner(a, b):  # under the corner of a rectangle, at a height of 1
        return (
            sum(x / np.hypot(1, x) * np.arctan(y / np.hypot(1, x)) for x, y in ((a, b), (b, a))) / 2
        )

    x = np.linspace(0, 2, 5)
    expected = 2 * 2 * (corner((x + 0.5) / 3, 0.5 / 3) - corner((x - 0.5) / 3, 0.5 / 3))
    found = irradiance(scene, train(scene), np.c_[x, 0 * x, 0 * x])[:, 0]
    assert found == pytest.approx(expected, rel=0.005)


@pytest.mark.filterwarnings("ignore:The cache")
def test_the_indirect_light_of_a_closed_cube_is_right_even_with_a_poor_cache():
    albedo = 0.95
    walls = {"type": "cube", "bsdf": {"type": "twosided", "inner": diffuse(albedo)}}
    scene = mi.load_dict(
        {"type": "scene", "walls": walls, "lamp": {"type": "point", "intensity": rgb(1)}}
    )
    x, z = (each.ravel() for each in np.meshgrid(*[np.arange(-15, 16, 2) / 16] * 2))
    found = irradiance(scene, train(scene, 30), np.c_[x, 0 * x - 1, z], samples=256)[:, 0]
    indirect = np.mean(found - (1 + x**2 + z**2) ** -1.5)
    assert indirect == pytest.approx(4 * np.pi / 24 * albedo / (1 - albedo), rel=0.02)


@pytest.mark.slow
def test_irradiance_in_mid_air_and_in_fog_is_that_of_a_light_meter():
    description = room()
    description["sensor"]["medium"] = medium = mi.load_dict({"type": "homogeneous", "sigma_t": 0.2})
    scene = mi.load_dict(description)
    found = irradiance(scene, train(scene), [(0.8, 0.7, 0.5)], (-1, 0, 0), samples=2**14)[0]
    sensor = {"type": "irradiancemeter", "film": film(1), "medium": medium}
    meter = {"type": "disk", "to_world": place((0.8, 0.7, 0.5), 0.01, ((0, 1, 0), -90))}
    metered = mi.load_dict(room(sensor=None, meter=meter | {"sensor": sensor}))
    expected = mi.render(metered, integrator=mi.load_dict({"type": "volpath"}), spp=2**18)
    assert found == pytest.approx(np.ravel(expected), rel=0.04)


def test_a_mirror_sends_a_point_light_to_the_floor_and_into_mid_air():
    parts = {
        "lamp": {"type": "point", "position": (0, 1, 0), "intensity": rgb(1)},
        "mirror": {"type": "rectangle", "to_world": place((0, 2, 0), 1, ((1, 0, 0), 90))},
        "floor": {"type": "rectangle", "to_world": place(turn=FLOOR), "bsdf": diffuse(0.01)},
    }
    parts["mirror"]["bsdf"] = {"type": "conductor"}
    scene = mi.load_dict({"type": "scene", "sensor": camera((0, 1, 2), (0, 0, 0))} | parts)
    x = np.linspace(-0.1, 0.1, 30)
    cache = train(scene, 100)
    for height in (0, 1.5):
        found = irradiance(scene, cache, np.c_[x, 0 * x + height, 0 * x])[:, 0]
        caustic = found.mean() - (height < 1) * np.mean((1 + x**2) ** -1.5)
        assert caustic == pytest.approx(1 / (3 - height) ** 2, rel=0.06)


@pytest.mark.slow
def test_irradiance_explains_the_picture_of_a_caustic():
    description = lit_through_glass()
    description["ball"]["center"] = (0, 0.52, 0)  # clear of the camera
    view = (
        mi.ScalarTransform4f()
        .look_at((-0.2, 0.01, -0.15), (-0.2, 0, -0.15), (0, 0, 1))
        .scale((0.4, 0.4, 1))
    )
    above = mi.load_dict(
        {"type": "orthographic", "to_world": view, "near_clip": 1e-3, "film": film()}
    )
    scene = mi.load_dict(description)
    cache, (u, v) = train(scene), np.meshgrid(*[(np.arange(288) + 0.5) / 288] * 2)
    rays, _ = above.sample_ray(0, 0, mi.Point2f(u.ravel(), v.ravel()), 0)
    found = irradiance(scene, cache, rays.o - mi.Vector3f(0, 0.009, 0), samples=24)
    assert found.max() > 3 * np.median(found)
    assert_agrees(
        0.7 / np.pi * found.reshape(288, 288, 3), render(scene, cache, 1024, sensor=above), 0.12
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, 1)], UP), "shape"),
        (([(0, np.nan, 0)], UP), "finite"),
        ((np.ones((3, 3)), np.ones((2, 3))), "2 normals for 3 points"),
        (([UP], (0, 0, 0)), "zero"),
        (([UP], UP, 0), "'samples'"),
    ],
)
def test_bad_queries_are_named(room_scene, room_cache, arguments, message):
    with pytest.raises(NeuralRadiosityError, match=message):
        room_cache.bind(room_scene).irradiance(*arguments)


def test_errors_are_about_two_per_cent_and_describe_the_scatter(room_scene, room_cache):
    points = np.tile([0.3, 0.01, -0.4], (200, 1))  # in the ball's shadow
    light, errors = room_cache.bind(room_scene).irradiance_with_error(points, UP)
    luminance = np.array(mi.luminance(light))
    assert np.max(errors / luminance) < 0.021
    assert 0.25 < luminance.std() / np.mean(errors) < 1.2  # stratified samples do better


def test_a_closed_box_is_dark_whatever_the_cache_holds_there(room_scene, room_cache):
    assert not irradiance(room_scene, room_cache, [(0, 0.5, 0)]).any()


@pytest.mark.slow
def test_a_reading_under_glass_does_not_depend_on_the_other_points():
    plate = {"type": "cube", "to_world": place((0, 1.5, 0), (1, 0.005, 1))}
    lamp = {"type": "point", "position": (0, 2, 0), "intensity": rgb(10)}
    description = room(lamp=lamp, ball=plate | {"bsdf": {"type": "dielectric"}}, wall=None)
    description["floor"]["bsdf"] = diffuse(0.001)
    scene = mi.load_dict(description)
    cache = train(scene, 20)
    for spacing in (0.05, 0.002):
        x, z = np.mgrid[-0.05:0.051:spacing, -0.05:0.051:spacing].reshape(2, -1)
        found = irradiance(scene, cache, np.c_[x, 0 * x + 0.8, z], samples=64)
        assert found.mean() == pytest.approx(10 / 1.2**2 * 0.96 / 1.04, rel=0.03)


def test_a_light_that_was_bound_before_an_edit_refuses(room_scene, room_cache):
    light = room_cache.bind(room_scene)
    mi.traverse(room_scene).update({"lamp.emitter.radiance.value": 16})
    with pytest.raises(NeuralRadiosityError, match="bind its cache again"):
        light.irradiance([UP], UP)


def test_another_scene_is_refused(room_cache):
    with pytest.raises(NeuralRadiosityError, match="another scene"):
        room_cache.bind(mi.load_dict(room(power=2)))


@pytest.mark.slow
def test_the_example_path_tracer_agrees_with_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["own_path_tracer.py", "200"])
    names = runpy.run_path(str(EXAMPLES / "own_path_tracer.py"))
    assert_agrees(np.array(names["image"]), path_traced(names["scene"], 32))
