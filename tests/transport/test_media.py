"""Participating media, against ``volpath`` and closed forms."""

import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    DATA,
    QUICK,
    area,
    assert_agrees,
    camera,
    film,
    furnace,
    place,
    render,
    rgb,
    room,
    traced_by,
    train,
)

from neural_radiosity import (
    NeuralRadiosityError,
    NeuralRadiosityIntegrator,
    NeuralRadiosityWarning,
    RadianceCache,
)
from neural_radiosity.base.backend import backend_name
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train import Trainer

pytestmark = pytest.mark.usefixtures("uncorrected")

MODES = ("auto", "lhs", "rhs", "unbiased")


def fog(scale, albedo=0.9, sigma_t=1.0, **others):
    return {"type": "homogeneous", "scale": scale, "albedo": albedo, "sigma_t": sigma_t, **others}


def smoke(scale, to_world, albedo=0.9):
    density = np.random.default_rng(0).random((6, 6, 6, 1), np.float32) ** 3
    grid = {"type": "gridvolume", "data": mi.TensorXf(density), "to_world": to_world}
    return {"type": "heterogeneous", "sigma_t": grid, "scale": scale, "albedo": albedo}


def filled(medium, bsdf="null", **changes):
    description = room(**changes)
    description["ball"] |= {"bsdf": {"type": bsdf}, "interior": medium, "center": (0, 0.51, 0)}
    description["sensor"] = camera(fov=24)
    return description


@pytest.mark.trains
@pytest.mark.parametrize("mode", MODES)
def test_beer_s_law_and_alpha(mode):
    view = mi.ScalarTransform4f().look_at((0, 0, 3), (0, 0, 0), (0, 1, 0)).scale(0.5)
    slab = {"type": "cube", "bsdf": {"type": "null"}, "interior": fog(2.0, 0.0, rgb(0.1, 0.5, 1))}
    scene = mi.load_dict({
        "type": "scene",
        "sensor": {"type": "orthographic", "to_world": view, "film": film(pixel_format="rgba")},
        "slab": slab,
        "sky": {"type": "constant"},
    })  # fmt: skip
    cache, passed = train(scene, 1), np.exp(-4 * np.array([0.1, 0.5, 1]))
    assert np.allclose(render(scene, cache, 4, mode)[..., :3], passed, rtol=1e-3)
    alpha = render(scene, cache, 64, mode, hide_emitters=True)[..., 3].mean()
    assert alpha == pytest.approx(1 - passed.mean(), abs=0.01)


@pytest.mark.trains
@pytest.mark.slow
def test_a_furnace_that_is_filled_with_a_white_medium_stays_the_same():
    description = furnace(0.5)
    description["sensor"]["medium"] = fog(
        4.0, 1.0, rgb(0.5, 0.7, 1), phase={"type": "hg", "g": 0.5}
    )
    scene = mi.load_dict(description)
    cache = train(scene, 400)
    for mode in MODES[:3]:
        assert_agrees(render(scene, cache, 256, mode), np.full((24, 24, 3), 2.0), 0.03)
    assert render(scene, cache, 512, "unbiased").mean(axis=(0, 1)) == pytest.approx(2, rel=0.025)


@pytest.mark.trains
@pytest.mark.parametrize("others", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_smoke_in_the_default_mode_and_in_the_others(others):
    description = filled(smoke(30.0, place((-0.5, 0, -0.5)), rgb(0.9, 0.7, 0.4)))
    scene = mi.load_dict(description)
    cache, truth = train(scene), traced_by("volpath", scene, 2048)
    for mode in MODES[1:3] if others else MODES[:1]:
        assert_agrees(render(scene, cache, 256, mode), truth)
    if others:
        assert_agrees(render(scene, cache, 2048, "unbiased"), truth, 0.025)


def two_balls(left, right):
    """Each is a medium and its boundary."""
    description = filled(*left)
    description["other"] = filled(*right)["ball"] | {"center": (0.55, 0.51, 0)}
    description["ball"]["center"] = (-0.5, 0.51, 0)
    return mi.load_dict(description | {"sensor": camera(fov=32)})


@pytest.mark.trains
@pytest.mark.parametrize(
    "balls",
    [
        [(fog(30.0, 0.98), "null"), (fog(10.0, phase={"type": "hg", "g": 0.9}), "null")],
        [
            (fog(6.0, sigma_t=rgb(0.2, 0.5, 1), phase={"type": "rayleigh"}), "dielectric"),
            (fog(4.0), "roughdielectric"),
        ],
    ],
    ids=["dense and forward", "coloured and frosted"],
)
@pytest.mark.slow
def test_media_agree_with_volpath(balls):
    scene = two_balls(*balls)
    cache = train(scene, 800, batch_size=1024)
    # With its usual roulette, Mitsuba has no finite variance in so white a medium.
    judge = mi.load_dict({"type": "volpathmis", "rr_depth": 1000})
    assert_agrees(render(scene, cache, 256), np.array(mi.render(scene, integrator=judge, spp=1024)))


def test_blended_and_microflake_phase_functions(never_pays):
    flakes = {
        "type": "gridvolume",
        "data": mi.TensorXf(np.tile(np.float32([1, 0.2, 1, 0, 0, 0]), (2, 2, 2, 1))),
    }
    blend = {"type": "blendphase", "weight": 0.4, "a": {"type": "hg", "g": -0.5}}
    blend["b"] = {"type": "isotropic"}
    scene = two_balls([fog(3.0, phase=blend)], [fog(3.0, phase={"type": "sggx", "S": flakes})])
    assert_agrees(render(scene, None, 512), traced_by("volpath", scene, 1024))


@pytest.mark.trains
@pytest.mark.slow
def test_a_medium_that_is_edited_to_scatter_gives_the_picture_of_a_fresh_integrator():
    scene = mi.load_dict(filled(fog(3.0, 0.0)))
    integrator = NeuralRadiosityIntegrator(train_steps=100)
    black = np.array(mi.render(scene, integrator=integrator, spp=16))
    mi.traverse(scene).update({"ball.interior_medium.albedo.value.value": 0.9})
    truth = traced_by("volpath", scene, 1024)
    assert black[8:16, 8:16].mean() < 0.5 * truth[8:16, 8:16].mean()
    assert_agrees(np.array(mi.render(scene, integrator=integrator, spp=256)), truth, 0.15)


@pytest.mark.slow
def test_a_tabulated_phase_function_is_slow_and_says_so(never_pays):
    scene = mi.load_dict(filled(fog(3.0, phase={"type": "tabphase", "values": "0.2, 0.5, 3"})))
    with pytest.warns(NeuralRadiosityWarning, match="tabphase"):
        image = render(scene, None, 1024, "unbiased")
    assert_agrees(image, traced_by("volpath", scene, 1024), 0.05)


@pytest.mark.trains
@pytest.mark.slow
def test_a_lamp_and_the_camera_in_fog_that_is_then_edited():
    spot = {"type": "spot", "intensity": rgb(20)}
    spot["to_world"] = mi.ScalarTransform4f().look_at((0, 3, 0), (0, 0, 0), (0, 0, 1))
    description = room(
        lamp=spot, bulb={"type": "sphere", "center": (2, 2, 1), "radius": 0.5, "emitter": area(3)}
    )
    description["sensor"]["medium"] = fog(0.2, 0.7)
    scene = mi.load_dict(description)
    trainer = Trainer(scene, steps=300, **QUICK)
    cache = trainer.run(progress=False)
    assert_agrees(render(scene, cache, 256), traced_by("volpath", scene, 4096))
    mi.traverse(scene.sensors()[0].get_medium()).update({"scale": 0.4})
    with pytest.raises(NeuralRadiosityError, match="materials differ"):
        cache.check(scene)
    trainer.follow(scene)
    image, reference = render(scene, cache, 256), traced_by("volpath", scene, 4096)
    assert_agrees(image, reference)
    assert -0.05 < np.mean(image / reference) - 1 < 0.025  # the beam does not spill its light
    with pytest.raises(NeuralRadiosityError, match="medium that the scene does not have"):
        NeuralRadiosityIntegrator(cache).render(scene, mi.load_dict(camera(medium=fog(1.0))))


def test_the_fingerprint_sees_every_part_of_a_medium():
    box = place((-0.5, 0, -0.5))
    media = [fog(1.0), fog(1.1), fog(1.0, 0.8), fog(1.0, sigma_t=0.9), smoke(1.0, box)]
    media += [smoke(1.0, place()), fog(1.0, phase={"type": "rayleigh"})]
    media += [fog(1.0, phase={"type": "hg", "g": g}) for g in (0.1, 0.2)]
    snapshots = [SceneSnapshot(mi.load_dict(filled(medium))) for medium in media]
    differing = [
        [bool(a.differences(b.fingerprint, backend_name())) for a in snapshots] for b in snapshots
    ]
    assert np.array_equal(differing, ~np.eye(len(media), dtype=bool))


def test_points_by_area_are_refused():
    with pytest.raises(NeuralRadiosityError, match="Set points to 'walks'"):
        Trainer(mi.load_dict(filled(fog(1.0))), points="area")


def test_a_cache_from_before_media_opens_and_shows_the_tint_of_its_glass():
    description = room()
    description["ball"] |= {"bsdf": {"type": "dielectric"}, "interior": fog(2.0, 0.0)}
    scene = mi.load_dict(description)
    cache = RadianceCache.load(DATA / "format-3-tinted.npz")
    assert_agrees(render(scene, cache, 256), traced_by("volpath", scene, 2048), 0.15)
