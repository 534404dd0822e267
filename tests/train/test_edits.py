"""A cache that follows edits of its scene."""

from dataclasses import replace

import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    QUICK,
    assert_agrees,
    camera,
    kernels_of,
    path_traced,
    place,
    render,
    rgb,
    room,
    traced_by,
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
from neural_radiosity.train.edits import follower
from neural_radiosity.train.edits.rounds import Round
from neural_radiosity.train.opening import open_cache

pytestmark = pytest.mark.usefixtures("uncorrected")

WALL, LAMP = "wall.bsdf.reflectance.value", "lamp.emitter.radiance.value"


def picture(scene, integrator):
    return np.array(mi.render(scene, integrator=integrator, spp=64))


@pytest.mark.filterwarnings("error")
def test_large_edits_take_one_round_and_values_compile_nothing(room_scene, room_cache):
    integrator = NeuralRadiosityIntegrator(room_cache, follow=True)
    parameters = mi.traverse(room_scene)
    caches = [room_cache]
    for key, value in [
        (WALL, (0.8, 0.1, 0.1)),
        (LAMP, (300, 10, 0)),
        (LAMP, (0, 0, 0)),
        (LAMP, (0.1, 0.1, 0.2)),
        ("lamp.to_world", place((-1.2, 2.8, 1), 0.7, ((1, 0, 0), 90))),
    ]:
        parameters.update({key: value})
        image = picture(room_scene, integrator)
        if value != (0, 0, 0):
            assert_agrees(image, path_traced(room_scene), 0.1 if "world" in key else 0.05)
        caches.append(integrator.cache)
    assert np.diff([cache.training["steps"] for cache in caches]).max() <= 120
    caches[-1].check(room_scene)
    caches[0].check(mi.load_dict(room()))

    def kernels_after(colour):
        parameters.update({WALL: colour})
        return kernels_of(lambda: picture(room_scene, integrator))

    compiled = kernels_after((0.8, 0.1, 0.11))
    assert kernels_after((0.81, 0.1, 0.11)) <= compiled


def test_a_small_edit_takes_few_steps(room_scene, room_cache):
    integrator = NeuralRadiosityIntegrator(room_cache, follow=True)
    picture(room_scene, integrator)
    mi.traverse(room_scene).update({WALL: (0.3, 0.5, 0.71)})
    assert_agrees(picture(room_scene, integrator), path_traced(room_scene), 0.05)
    assert 0 < integrator.cache.training["steps"] - room_cache.training["steps"] < 8


def test_bounded_work_is_reported_and_later_renders_finish_it(room_scene, room_cache_file):
    written = room_cache_file.read_bytes()
    mi.traverse(room_scene).update({"ball.to_world": place((0.8, 0.5, 0), 0.5)})
    integrator = NeuralRadiosityIntegrator(room_cache_file, follow=True, follow_steps=50)
    with pytest.warns(NeuralRadiosityWarning, match="far behind.*follow_steps"):
        picture(room_scene, integrator)
    assert integrator.cache.training["steps"] == 350
    for _ in range(3):
        image = picture(room_scene, integrator)
    assert integrator.cache.training["steps"] == 420
    assert_agrees(image, path_traced(room_scene))
    assert room_cache_file.read_bytes() == written


@pytest.mark.trains
def test_a_trainer_follows_its_own_scene_only(room_scene, tmp_path):
    trainer = Trainer(room_scene, steps=200, **QUICK)
    cache = trainer.run(progress=False)
    mi.traverse(room_scene).update({"floor.bsdf.reflectance.value": (0.1, 0.8, 0.1)})
    assert not trainer.follow(room_scene, steps=0)
    assert not trainer.done
    assert trainer.follow(room_scene)
    cache.save(tmp_path / "edited.npz")
    image = render(room_scene, RadianceCache.load(tmp_path / "edited.npz"))
    assert_agrees(image, path_traced(room_scene))
    with pytest.raises(NeuralRadiosityError, match="its own scene only"):
        trainer.follow(mi.load_dict(room()))


@pytest.mark.trains
@pytest.mark.slow
def test_values_that_kernels_hold_as_constants_are_followed():
    description = room()
    description["ball"]["bsdf"] = {"type": "dielectric", "int_ior": 1.01}
    description["wall"]["bsdf"] = {"type": "principled", "metallic": 0.0, "roughness": 0.6}
    scene, integrator = mi.load_dict(description), NeuralRadiosityIntegrator(train_steps=150)
    picture(scene, integrator)
    mi.traverse(scene).update({"ball.bsdf.eta": 1.8, "wall.bsdf.metallic.value": 1.0})
    assert_agrees(picture(scene, integrator), path_traced(scene, 2048), 0.15)


@pytest.mark.trains
@pytest.mark.slow
def test_a_floor_that_is_polished_under_a_small_lamp_gets_its_photons():
    description = room(lamp={"type": "point", "position": (0, 1.5, 0), "intensity": rgb(4)})
    description["floor"]["bsdf"] = {"type": "roughconductor", "alpha": 0.4}
    description["sensor"] = camera((0, 2, 1), (0, 2, -1), fov=30)
    scene = mi.load_dict(description)
    integrator = NeuralRadiosityIntegrator(train_steps=150)
    picture(scene, integrator)
    assert integrator.cache.solution.photon_map is None
    mi.traverse(scene).update({"floor.bsdf.alpha.value": 0.005})
    assert_agrees(picture(scene, integrator), traced_by("ptracer", scene, 2**13), 0.15)


def test_an_opened_cache_keeps_the_settings_of_its_run(room_scene, room_cache):
    trainer = open_cache(SceneSnapshot(room_scene), room_cache)
    assert trainer.done
    assert trainer.cache.training["settings"] == room_cache.training["settings"]
    assert trainer.settings.batch_size == 1024


def test_a_fingerprint_from_memory_equals_a_fresh_one(room_scene):
    snapshot, parameters = SceneSnapshot(room_scene), mi.traverse(room_scene)
    for key, value in [
        (WALL, 0.2),
        (LAMP, 3),
        ("floor.to_world", place()),
        ("ball.to_world", place()),
    ]:
        earlier = snapshot.fingerprint
        parameters.update({key: value})
        snapshot = SceneSnapshot(room_scene, snapshot.digests)
        assert snapshot.digests.digests
        assert snapshot.differences(earlier, backend_name())
        assert not snapshot.differences(SceneSnapshot(room_scene).fingerprint, backend_name())


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
def test_one_lamp_of_many_is_followed_in_its_pool_and_undoing_restores_the_cache():
    description = room(ball=None, sensor=camera((0, 1, 2), (0, 1, 0), fov=10))
    for index, (x, y) in enumerate(np.ndindex(3, 3)):
        pose = mi.ScalarTransform4f().look_at(
            (x - 1, y / 2 + 0.5, 0), (x - 1, y / 2 + 0.5, -1), (0, 1, 0)
        )
        spot = {"type": "spot", "to_world": pose, "cutoff_angle": 6.0, "intensity": rgb(6)}
        description[f"spot{index}"] = spot
    scene = mi.load_dict(description)
    # With no light traced, the cache itself holds the pools.
    trainer = Trainer(
        scene, steps=200, sensors=[mi.load_dict(camera())], sharp_light_pdf=1e30, **QUICK
    )
    first, parameters = trainer.run(progress=False).solution, mi.traverse(scene)
    lit, key = render(scene, trainer.cache), "spot4.intensity.value"
    parameters.update({key: 0.0})
    assert trainer.follow(scene)
    truth = path_traced(scene, 128)
    assert lit[10:14, 10:14].mean() > 1.5 * truth[10:14, 10:14].mean()
    assert_agrees(render(scene, trainer.cache), truth)
    parameters.update({key: 6.0})
    assert trainer.follow(scene, steps=0)
    assert all(
        np.array_equal(trainer.cache.solution.weights[k], w) for k, w in first.weights.items()
    )


def test_a_lamp_that_comes_back_dimmer_starts_from_the_light_it_had(room_scene, room_cache):
    trainer = open_cache(SceneSnapshot(room_scene), room_cache)
    for radiance in ((0, 0, 0), (9, 0, 0), (4, 4, 4)):
        mi.traverse(room_scene).update({LAMP: radiance})
        trainer.follow(room_scene, steps=15 * (radiance[0] == 9))
    assert_agrees(
        render(room_scene, trainer.cache), render(mi.load_dict(room()), room_cache) / 2, 0.02
    )


def test_catching_up_is_measured_and_a_failure_is_reported(room_scene, room_cache, monkeypatch):
    monkeypatch.setattr(follower, "LONGEST_AT_LEAST", 2)
    monkeypatch.setattr(follower, "LONGEST_SHARE", 0)
    monkeypatch.setattr(Round, "adjust", lambda self, stage, *_: replace(stage, learning_rate=0))
    trainer = open_cache(SceneSnapshot(room_scene), room_cache)
    mi.traverse(room_scene).update({"lamp.to_world": place((-1.5, 0.6, 0), 0.3, ((1, 0, 0), 90))})
    with pytest.warns(NeuralRadiosityWarning) as said:
        trainer.follow(room_scene)
    assert any("has not caught up" in str(each.message) for each in said)
    assert trainer.steps == room_cache.training["steps"] + 2 * follower.MOST_ROUNDS
