"""The training that the plugin chooses when it is given no budget."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import QUICK, assert_agrees, camera, furnace, path_traced, room, traced_by

from neural_radiosity import NeuralRadiosityIntegrator, RadianceCache, budget, plugin, provider
from neural_radiosity.budget import Budget, Pilot
from neural_radiosity.train import Trainer
from neural_radiosity.train.settings import DEFAULT_TIME
from neural_radiosity.transport.context import SceneContext


def assume(monkeypatch, seconds_per_render, variance):
    """Stand in for the pilot's clock, for renders of 24 x 24 pixels at 16 samples."""
    pilot = Pilot(seconds_per_render / (24 * 24 * 16), variance)
    monkeypatch.setattr(Pilot, "run", lambda *_: pilot)


@pytest.fixture
def trainings(monkeypatch):
    """The seconds of each training. Here, a second is one step more than its square."""
    asked = []

    def open_for(snapshot, seconds, earlier, sensors):
        asked.append(seconds)
        trainer = Trainer(snapshot, steps=1 + int(seconds**2), sensors=sensors, **QUICK)
        trainer.cache.training["budget_chosen"] = True
        return trainer

    monkeypatch.setattr(provider, "open_for", open_for)
    monkeypatch.setattr(provider, "_seconds_of_steps", lambda cache: asked[-1])
    return asked


def test_the_pilot_measures_the_noise_of_path(room_scene):
    pilot = Pilot.run(SceneContext(room_scene), room_scene.sensors()[0], -1)
    frames = np.array([path_traced(room_scene, 1, seed=seed).mean(axis=2) for seed in range(64)])
    mean = frames.mean(axis=0)
    relative = frames.var(axis=0) / (mean**2 + (0.1 * mean.mean()) ** 2)
    assert pilot.variance == pytest.approx(np.median(relative), rel=1)
    assert 0 < pilot.variance < budget.HARD_VARIANCE / 2


@pytest.mark.parametrize(
    ("seconds", "variance", "expected"),
    [(15, 0.9, budget.LEAST_TIME), (70, 4, DEFAULT_TIME), (600, 4, 300)],
)
def test_hard_and_large_pictures_get_more(monkeypatch, seconds, variance, expected):
    assume(monkeypatch, seconds, variance)
    chosen = Budget()
    chosen.add_render(None, None, -1, 24 * 24 * 16)
    assert chosen.pays
    assert chosen.seconds == pytest.approx(expected)


@pytest.mark.trains
def test_a_frame_that_pays_for_its_own_cache_takes_more_samples(room_scene, monkeypatch, trainings):
    assume(monkeypatch, 10, 3)
    efforts = []
    monkeypatch.setattr(plugin, "render_view", lambda *args, **_: efforts.append(args[-1]) or 0)
    own = NeuralRadiosityIntegrator()
    own.render(room_scene, spp=16, develop=False)
    NeuralRadiosityIntegrator(own.cache).render(room_scene, spp=16, develop=False)
    first, later = efforts
    assert first.tolerance < later.tolerance
    assert first.first_round(10**6) == 2 * later.first_round(10**6)


def test_direct_light_trains_nothing(room_scene, monkeypatch):
    assume(monkeypatch, 1000, 5)
    integrator = NeuralRadiosityIntegrator(max_depth=2)
    image = np.array(mi.render(room_scene, integrator=integrator, spp=64))
    assert integrator.cache is None
    assert_agrees(image, traced_by("path", room_scene, 256, 2), 0.05)


@pytest.mark.trains
def test_many_small_views_end_with_a_longer_training_and_a_new_file(
    room_scene, monkeypatch, trainings, tmp_path
):
    assume(monkeypatch, 5, budget.HARD_VARIANCE)
    monkeypatch.setattr(provider, "doubts", lambda cache: [])
    monkeypatch.setattr(provider, "warn_if_untrustworthy", lambda cache: None)
    integrator = NeuralRadiosityIntegrator(tmp_path / "room.npz")
    for _ in range(4):
        image = np.array(mi.render(room_scene, integrator=integrator, spp=16))
    assert trainings == pytest.approx([5, 15])
    assert RadianceCache.load(tmp_path / "room.npz").training["steps"] > 200
    assert_agrees(image, path_traced(room_scene))


@pytest.mark.trains
@pytest.mark.filterwarnings("error")
def test_a_cache_that_is_too_dark_is_trained_again_and_not_warned_about(monkeypatch, trainings):
    assume(monkeypatch, 2, 1)
    image = mi.render(mi.load_dict(furnace(0.9)), integrator=NeuralRadiosityIntegrator(), spp=16)
    assert len(trainings) > 1
    assert np.mean(image.numpy()) == pytest.approx(10, rel=0.1)


@pytest.mark.trains
def test_a_view_that_finds_the_cache_wrong_gets_one_more_training(monkeypatch, trainings):
    assume(monkeypatch, 10, budget.HARD_VARIANCE)
    scene = mi.load_dict(room())
    integrator = NeuralRadiosityIntegrator()
    mi.render(scene, integrator=integrator, spp=16)
    solution = integrator.cache.solution
    solution.unit[0] *= 3
    other = mi.load_dict(camera((2, 1, 2)))
    monkeypatch.setattr(Budget, "after_failure", staticmethod(lambda seconds: 12))
    image = np.array(mi.render(scene, integrator=integrator, sensor=other, spp=16))
    assert trainings == pytest.approx([10, 12])
    assert_agrees(image, path_traced(scene, sensor=other))


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache")
def test_a_loop_whose_gradient_is_mitsuba_s_trains_no_more(monkeypatch, trainings):
    assume(monkeypatch, 1, budget.HARD_VARIANCE)
    monkeypatch.setattr(provider, "doubts", lambda cache: [])
    scene = mi.load_dict(room())
    integrator = NeuralRadiosityIntegrator(max_depth=12)
    mi.render(scene, integrator=integrator, spp=64)  # the photo
    assert integrator.cache is not None

    monkeypatch.setattr(Trainer, "step", lambda _: pytest.fail("The cache has followed the move."))
    parameters, shift = mi.traverse(scene), mi.Float(0.3)
    dr.enable_grad(shift)
    moved = mi.Transform4f().translate([shift, 0, 0]) @ parameters["ball.to_world"]
    parameters.update({"ball.to_world": moved})
    image = mi.render(scene, parameters, integrator=integrator, spp=4)
    assert integrator.cache is None
    assert np.mean(image.numpy()) == pytest.approx(path_traced(scene).mean(), rel=0.05)
