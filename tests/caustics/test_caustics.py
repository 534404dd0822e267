"""Light that only paths from the lamps find, against ``ptracer`` and closed forms."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    DATA,
    QUICK,
    area,
    assert_agrees,
    camera,
    diffuse,
    film,
    furnace,
    murky_water,
    path_traced,
    place,
    render,
    rgb,
    room,
    traced_by,
    train,
)
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import RadianceCache
from neural_radiosity.caustics.hash_table import HashTable
from neural_radiosity.caustics.photon_map import cross_section
from neural_radiosity.train import Trainer
from neural_radiosity.transport.surface import describe

pytestmark = pytest.mark.usefixtures("uncorrected")

UP, DOWN = ((1, 0, 0), -90), ((1, 0, 0), 90)


@given(st.integers(0, 2**32 - 1))
def test_a_table_sums_like_numpy_and_grows(seed):
    rng = np.random.default_rng(seed)
    keys, values = rng.choice(rng.integers(1, 2**52, 300), 1000), rng.random((1000, 4))
    table = HashTable.of(keys, values).with_room(5000)
    unique, index = np.unique(keys, return_inverse=True)
    found, known = table.find(mi.UInt64(np.uint64(np.r_[unique, 2**53])), mi.Bool(True))
    assert np.array(known).tolist() == [True] * len(unique) + [False]
    assert np.allclose(np.array(found.z)[:-1], np.bincount(index, values[:, 2]), rtol=1e-5)


@given(st.integers(0, 2**32 - 1))
def test_cross_sections_are_the_density_of_a_cube_along_the_normal(seed):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=3)
    normal /= np.linalg.norm(normal)
    counts, edges = np.histogram((rng.random((400_000, 3)) - 0.5) @ normal, 20, (-1, 1))
    offsets = mi.Float(np.float32(np.linspace(-1, 1, 2000, endpoint=False) + 0.0005))
    areas = np.array(cross_section(mi.Vector3f(normal.tolist()), offsets)).reshape(20, -1)
    assert np.allclose(areas.mean(axis=1), counts / 400_000 / np.diff(edges), atol=0.03)


def under_glass(lamp, bsdf):
    """The floor under a floating ball, seen from beneath the ball, beside a wall."""
    description = room(lamp=lamp, sensor=camera((0, 0.75, 0.6), (0, 0, 0), fov=70))
    description["ball"] |= {"center": (0, 1.3, 0), "bsdf": bsdf}
    return description


def sun_in_a_map():
    sky = np.full((64, 128, 3), 0.02, np.float32)
    sky[3, 40] = 5000
    return {"type": "envmap", "bitmap": mi.Bitmap(sky)}


LAMPS = {
    "point": lambda: {"type": "point", "position": (0.2, 3, 0), "intensity": rgb(9, 6, 3)},
    "directional": lambda: {"type": "directional", "direction": (0.1, -1, -0.1)},
    "area": lambda: {"type": "sphere", "center": (0, 3, 0), "radius": 0.03, "emitter": area(3000)},
    "sun": sun_in_a_map,
}


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("lamp", "glass"),
    [
        ("point", {"type": "roughdielectric", "alpha": 0.15}),
        pytest.param("directional", {"type": "dielectric"}, marks=pytest.mark.slow),
        pytest.param("area", {"type": "dielectric"}, marks=pytest.mark.slow),
        pytest.param("sun", {"type": "dielectric"}, marks=pytest.mark.slow),
    ],
)
def test_light_through_glass_agrees_with_ptracer(lamp, glass):
    scene = mi.load_dict(under_glass(LAMPS[lamp](), glass))
    assert_agrees(render(scene, train(scene), 256), traced_by("ptracer", scene, 2**14))


@pytest.mark.trains
@pytest.mark.slow
def test_a_mirror_lights_a_coated_floor_and_the_file_holds_it(tmp_path):
    description = room(
        lamp={"type": "point", "position": (0, 1, 0), "intensity": rgb(3)}, ball=None
    )
    description["wall"]["bsdf"] = {"type": "roughconductor", "alpha": 0.01}
    description["floor"]["bsdf"] = {"type": "roughplastic", "alpha": 0.3}
    description["sensor"] = camera((0, 2, 1.5), (0, 0, 0.5), fov=30)
    scene = mi.load_dict(description)
    cache = train(scene)
    image = render(scene, cache)
    assert_agrees(image, traced_by("ptracer", scene, 2**14))
    cache.save(tmp_path / "cache.npz")
    assert np.allclose(render(scene, RadianceCache.load(tmp_path / "cache.npz")), image, atol=1e-4)


@pytest.mark.trains
@pytest.mark.parametrize(
    "pane", [pytest.param("thindielectric", marks=pytest.mark.slow), "dielectric"]
)
def test_the_sun_through_a_window_has_its_strength_and_a_sharp_edge(pane):
    def roof(x):
        return {"type": "cube", "to_world": place((x, 1, 0), (1, 0.01, 2)), "bsdf": diffuse(0.0)}

    glass = {"type": "cube", "to_world": place((0, 1, 0), (0.2, 0.005, 2))}
    if pane == "thindielectric":
        glass = {"type": "rectangle", "to_world": place((0, 1, 0), (0.2, 2, 1), UP)}
    view = mi.ScalarTransform4f().look_at((0.2, 0.5, 0), (0.2, 0, 0), (0, 0, 1)).scale(0.24)
    scene = mi.load_dict({
        "type": "scene",
        "sensor": {"type": "orthographic", "to_world": view, "film": film()},
        "floor": {"type": "rectangle", "to_world": place(scale=2, turn=UP), "bsdf": diffuse(0.5)},
        "left": roof(-1.2),
        "right": roof(1.2),
        "pane": glass | {"bsdf": {"type": pane, "int_ior": 1.5, "ext_ior": 1.0}},
        "sun": {"type": "directional", "direction": (0, -1, 0), "irradiance": rgb(np.pi)},
    })  # fmt: skip
    columns = render(scene, train(scene)).mean(axis=(0, 2))
    passed = 0.96 / 1.04  # by both faces, after any number of reflections
    assert columns[13:21] == pytest.approx(0.5 * passed, rel=0.03)
    assert columns[:11].max() < 0.01


@pytest.mark.trains
@pytest.mark.slow
def test_a_furnace_with_glass_a_mirror_and_a_small_lamp_counts_nothing_twice():
    description = furnace(0.5)
    bulb = {"type": "sphere", "center": (0, 0.3, 0.5), "bsdf": diffuse(0.0)}
    ball = {"type": "sphere", "radius": 0.3}
    description |= {
        # A black lamp with the furnace's own radiance changes nothing, and nor do lossless things.
        "bulb": bulb | {"radius": 0.05, "emitter": area(2)},
        "globe": bulb | {"radius": 0.1, "bsdf": {"type": "dielectric", "int_ior": 1.0003}},
        "glass": ball | {"center": (0.3, 0, -0.3), "bsdf": {"type": "dielectric"}},
        "mirror": ball | {"center": (-0.4, 0, -0.3), "bsdf": {"type": "conductor"}},
    }
    scene = mi.load_dict(description)
    cache = train(scene, 400)
    assert cache.solution.photon_map is not None
    assert_agrees(render(scene, cache), np.full((24, 24, 3), 2.0), 0.02)


@pytest.mark.trains
@pytest.mark.slow
def test_a_lamp_in_a_globe_lights_the_room_by_its_bounces():
    description = furnace(0.6)
    del description["wall"]["emitter"]
    description["lamp"] = {"type": "point", "position": (0, 0, 0.6), "intensity": rgb(1)}
    description["globe"] = {"type": "sphere", "center": (0, 0, 0.6), "radius": 0.05}
    description["globe"]["bsdf"] = {"type": "dielectric"}
    description["sensor"] = camera((0, 0, 0.3), (0, 0, -1), fov=5)
    scene = mi.load_dict(description)
    # In a sphere, bounced light is the same everywhere.
    expected = 0.6 / np.pi * (1 / 1.6**2 + 0.6 / 0.4)
    assert render(scene, train(scene, 400)).mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.trains
@pytest.mark.slow
def test_rough_glass_under_an_ordinary_lamp_keeps_its_light_and_gets_no_in_scattered_light():
    description = under_glass(room()["lamp"], {"type": "roughdielectric", "alpha": 0.15})
    description["clear"] = description["ball"] | {"center": (3, 2, 3), "radius": 0.3}
    description["clear"]["bsdf"] = {"type": "roughdielectric", "alpha": 0.02}
    scene = mi.load_dict(description)
    cache = train(scene)
    assert cache.solution.photon_map is None
    assert_agrees(render(scene, cache), path_traced(scene, 2048))
    sensor = mi.load_dict(camera((2, 2, 2), (3, 2, 3), fov=15))
    ours, theirs = render(scene, cache, 256, sensor=sensor), path_traced(scene, 2048, sensor=sensor)
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.1)


@pytest.mark.trains
@pytest.mark.slow
def test_edits_move_the_caustic():
    scene = mi.load_dict(under_glass(LAMPS["point"](), {"type": "dielectric"}))
    trainer, parameters = Trainer(scene, steps=300, **QUICK), mi.traverse(scene)
    trainer.run(progress=False)
    parameters.update({"lamp.position": (-0.4, 3, 0.3)})
    trainer.follow(scene)
    assert_agrees(render(scene, trainer.cache), traced_by("ptracer", scene, 2**14))


@pytest.mark.trains
@pytest.mark.slow
def test_light_passes_a_shade_that_is_half_glass_and_half_matte():
    shade = {"type": "principled", "spec_trans": 0.5, "base_color": 0.8, "roughness": 0.3}
    description = room(lamp=LAMPS["point"]())
    description["shade"] = {"type": "sphere", "center": (0.2, 3, 0), "radius": 0.2, "bsdf": shade}
    scene = mi.load_dict(description)
    assert_agrees(render(scene, train(scene)), traced_by("ptracer", scene, 2**14))


@pytest.mark.trains
def test_a_beam_in_murky_water_agrees_with_volpath_as_does_the_stored_format_6():
    scene = mi.load_dict(murky_water())
    truth = traced_by("volpath", mi.load_dict(murky_water({"type": "null"})), 1024)
    assert_agrees(render(scene, train(scene, 200), 256), truth)
    stored = DATA / "format-6.npz"
    assert_agrees(render(scene, stored, 256), np.load(DATA / "format-6-auto.npy"), 0.02)
    trainer = Trainer.resume(scene, stored, steps=1000)
    assert trainer.steps == 301
    trainer.step()
    assert trainer.steps == 302


@pytest.mark.trains
def test_the_sun_finds_mirrors_that_mitsuba_has_merged():
    shared = mi.load_dict({"type": "conductor"})
    sun = {"type": "directional", "direction": (0, -1, -1)}
    description = room(lamp=sun, wall=None, ball=None, sensor=camera((0, 2, 1), (0, 0, 0), fov=20))
    for x in (-0.8, 0.8):
        pose = place((x, 0.8, -0.8), 0.8)
        description[f"mirror{x > 0}"] = {"type": "rectangle", "to_world": pose, "bsdf": shared}
    scene = mi.load_dict(description)
    direct = 0.7 / np.pi * 0.5**0.5
    assert render(scene, train(scene, 100)).mean() == pytest.approx(2 * direct, rel=0.05)


@pytest.mark.trains
def test_a_scene_without_such_light_sends_no_photons(room_scene):
    description = room()
    description["ball"]["bsdf"] = {"type": "dielectric"}
    for scene in (mi.load_dict(description), mi.load_dict(room(lamp=LAMPS["point"]()))):
        assert Trainer(scene, **QUICK)._setup.photons.batch is None


@pytest.mark.trains
@pytest.mark.parametrize(("radius", "wall"), [(0.003, "diffuse"), (0.05, "conductor")])
def test_a_marble_has_its_caustic_however_faint_and_takes_it_along(radius, wall):
    description = room(lamp={"type": "point", "position": (0, 3, 0), "intensity": rgb(9)})
    description["wall"]["bsdf"] = {"type": wall}
    marble = {"type": "sphere", "to_world": place((0.5, 1.5 * radius, 0), radius)}
    description["ball"] = marble | {"bsdf": {"type": "dielectric"}}
    scene = mi.load_dict(description)
    trainer = Trainer(scene, steps=1, **QUICK)

    def share_around(x):
        """The flux on a patch of the floor, less the mirror's, over that on the marble."""
        u, v = dr.meshgrid(*[dr.linspace(mi.Float, -0.2, 0.2, 400)] * 2)
        si = scene.ray_intersect(mi.Ray3f(mi.Point3f(x + u, 1e-4, v), mi.Vector3f(0, -1, 0)))
        light = np.array(trainer.cache.solution.radiance(describe(si, True), True).caustic.x)
        if wall == "conductor":  # the lamp's image is at (0, 3, -2.4)
            light -= 0.7 / np.pi * 9 * 3 / np.array(dr.norm(si.p - mi.Point3f(0, 3, -2.4))) ** 3
        return light.mean() * 0.4**2 / (0.7 * radius**2)

    assert [share_around(0.5), share_around(-0.5)] == pytest.approx([0.85, 0], abs=0.3)
    mi.traverse(scene).update({"ball.to_world": place((-0.5, 1.5 * radius, 0), radius)})
    trainer.follow(scene, steps=0)
    assert [share_around(0.5), share_around(-0.5)] == pytest.approx([0, 0.85], abs=0.3)
