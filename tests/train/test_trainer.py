import os

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    QUICK,
    assert_agrees,
    camera,
    furnace,
    glossy_room,
    path_traced,
    render,
    room,
    train,
)

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityWarning, RadianceCache
from neural_radiosity.base import files
from neural_radiosity.base.frozen import FrozenFunction
from neural_radiosity.nn.field import Query
from neural_radiosity.train import Trainer, losses, run, step
from neural_radiosity.train.aids import damp_white
from neural_radiosity.train.sampling import sampler
from neural_radiosity.train.schedule import learning_rate, restraints
from neural_radiosity.train.settings import Settings, override, preset_values
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.walks import points
from neural_radiosity.transport.walks.points import shape_areas, uniform_points

pytestmark = pytest.mark.usefixtures("uncorrected")


def stepped(trainer, count):
    return [trainer.step() for _ in range(count)]


@pytest.mark.trains
def test_a_custom_loss_trains(room_scene):
    def loud_loss(lhs, rhs):
        return 1000 * dr.squared_norm(lhs - dr.detach(rhs)) / (dr.detach(dr.sum(lhs)) + 1) ** 2

    cache = train(room_scene, loss=loud_loss)
    assert cache.training["settings"]["loss"] == "custom:loud_loss"
    assert_agrees(render(room_scene, cache), path_traced(room_scene))


@pytest.mark.trains
@pytest.mark.slow
def test_dual_buffer_trains(room_scene):
    cache = train(room_scene, loss="weighted-dual-buffer", weight=1)
    assert_agrees(render(room_scene, cache), path_traced(room_scene))


@pytest.mark.trains
def test_the_replayed_step_equals_the_plain_one(room_scene):
    frozen = stepped(Trainer(room_scene, steps=50, **QUICK), 4)
    with dr.scoped_set_flag(dr.JitFlag.KernelFreezing, False):
        assert stepped(Trainer(room_scene, steps=50, **QUICK), 4) == pytest.approx(frozen, rel=1e-3)
    assert stepped(Trainer(room_scene, steps=50, seed=1, **QUICK), 4) != pytest.approx(
        frozen, rel=1e-3
    )


@pytest.mark.trains
def test_the_step_is_recorded_once(room_scene):
    trainer = Trainer(room_scene, steps=50, **QUICK)
    stepped(trainer, 3)
    recordings = trainer.context.frozen(step.batch_gradient).func.frozen.n_recordings
    stepped(trainer, 20)
    assert trainer.context.frozen(step.batch_gradient).func.frozen.n_recordings == recordings <= 2


@pytest.mark.trains
def test_resuming_continues_the_same_run(room_scene, tmp_path):
    whole = Trainer(room_scene, steps=40, points="area", **QUICK)
    stepped(whole, 25)
    whole.save(tmp_path / "run.npz")
    resumed = Trainer.resume(room_scene, tmp_path / "run.npz")
    assert (resumed.steps, resumed.settings) == (25, whole.settings)
    assert stepped(resumed, 5) == pytest.approx(stepped(whole, 5), rel=1e-3)
    assert Trainer.resume(room_scene, tmp_path / "run.npz", steps=100).progress == 0.25


def test_resume_and_fine_tuning_refuse_what_they_cannot_keep(room_scene, room_cache_file):
    with pytest.raises(NeuralRadiosityError, match="no usable optimiser state"):
        Trainer.resume(room_scene, room_cache_file)
    with pytest.raises(NeuralRadiosityError, match="keeps its architecture"):
        Trainer(room_scene, start_from=room_cache_file, width=7)


def test_fine_tuning_starts_from_the_old_light(room_cache):
    scene = mi.load_dict(room(power=5))
    untouched = Trainer(scene, start_from=room_cache).cache
    assert_agrees(render(scene, untouched), path_traced(scene))


@pytest.mark.trains
def test_time_is_wall_time(room_scene):
    trainer = Trainer(room_scene, time=1000, steps=10**6, **QUICK)
    assert 0 < trainer.seconds < 1000
    trainer.step()
    trainer.record.spend(500)
    assert 0.5 <= trainer.progress < 1
    trainer.record.spend(1000.001 - trainer.seconds)
    assert trainer.done


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time": 0}, "'time' must be"),
        ({"time": float("nan")}, "'time' must be"),
        ({"steps": 1.5}, "'steps' must be an integer"),
        ({"batch_size": -1}, "'batch_size' must be"),
        ({"guiding": "no"}, "true or false"),
        ({"loss": "l2"}, "one of semi-gradient"),
        ({"learning_rat": 1}, "Did you mean 'learning_rate'"),
        ({"preset": "fast"}, "Unknown preset"),
        ({"loss": "dual-buffer", "incident_samples": 3}, "even"),
        ({"loss": "dual-buffer", "norm": "mae"}, "goes with"),
        ({"levels": 30}, "single precision"),
        ({"log2_table_size": 24, "features": 16}, "too large"),
    ],
)
def test_bad_settings(room_scene, settings, message):
    with pytest.raises(NeuralRadiosityError, match=message):
        Trainer(room_scene, **settings)


def test_paper_schedule_and_overrides():
    paper = override(preset_values("paper", {}), {})
    rates = [learning_rate(paper, step, 0) for step in (0, 11_999, 12_000, 24_000)]
    assert rates == pytest.approx([5e-4, 5e-4, 5e-4 / 3, 5e-4 / 9])
    timed = override(preset_values("paper", {}), {"time": 5, "width": 64})
    assert (paper.steps, timed.steps, timed.width, timed.levels) == (36_000, None, 64, 14)


@pytest.mark.trains
def test_paper_preset_learns_in_chunks(monkeypatch):
    monkeypatch.setattr(step, "MAX_ACTIVATIONS", 2**17)
    scene = mi.load_dict(furnace(0.5))
    small = {"width": 72, "guide_width": 16, "levels": 4, "batch_size": 128, "incident_samples": 4}
    trainer = Trainer(scene, preset="paper", steps=150, guide_start=20, guide_stop=40, **small)
    assert trainer._batch.chunks == 2
    guides = []
    for count in (20, 20, 110):
        guides.append(np.array(trainer.cache.solution.weights["guide.layer0"]))
        stepped(trainer, count)
    assert not np.allclose(guides[1], guides[2])
    assert np.array_equal(guides[0], guides[1])
    assert np.array_equal(guides[2], trainer.cache.solution.weights["guide.layer0"])
    assert render(scene, trainer.cache, 4).mean() == pytest.approx(2, rel=0.05)


def test_area_points_are_uniform(room_scene):
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, 2**16))
    context = SceneContext(room_scene)
    si = uniform_points(context, shape_areas(context), samples, None).si
    on_ball = np.abs(np.linalg.norm(np.array(si.p).T - (0, 0.5, 0), axis=1) - 0.5) < 1e-4
    assert on_ball.mean() == pytest.approx(np.pi / (np.pi + 16 + 16 + 1.96), rel=0.05)
    assert np.array(si.wi.z).mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.trains
def test_divergence_ends_in_recovery(room_scene):
    trainer = Trainer(room_scene, steps=300, **QUICK)
    stepped(trainer, 60)
    state = trainer._optimizer.state()
    trainer._optimizer.restore(
        state | {"radiance.gain/value": mi.Float(30, 30, 30)}, trainer.cache.solution.weights
    )
    with pytest.warns(NeuralRadiosityWarning, match="diverged.*far brighter"):
        trainer.step()
    assert_agrees(render(room_scene, trainer.run(progress=False)), path_traced(room_scene))


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:Training diverged")
def test_lasting_divergence_ends_in_an_error(room_scene):
    def poisoned(lhs, rhs):
        return losses.semi_gradient(lhs, rhs) * dr.nan

    with pytest.raises(NeuralRadiosityError, match=r"diverged.*not finite"):
        train(room_scene, loss=poisoned)


@pytest.mark.trains
def test_a_cache_that_is_too_dark_is_reported():
    with pytest.warns(NeuralRadiosityWarning, match="too dark"):
        train(mi.load_dict(furnace(0.9)), steps=1)


@pytest.mark.trains
def test_non_finite_samples_are_dropped_and_counted():
    broken = {"type": "area", "radiance": {"type": "uniform", "value": float("inf")}}
    speck = {"type": "sphere", "center": (1, 1.5, 1), "radius": 0.05, "emitter": broken}
    scene = mi.load_dict(room(speck=speck))
    with pytest.warns(NeuralRadiosityWarning, match=r"dropped \d+ non-finite"):
        cache = train(scene, steps=100)
    image = render(scene, cache)
    assert cache.training["dropped_samples"] > 0
    assert np.isfinite(image).all()
    assert image.mean() > 0.05


def test_walks_follow_incident_samples_in_proportion_to_their_light(room_scene):
    count, light = 2**15, np.float32([1, 0, 3, -2])
    down = mi.Ray3f(mi.Point3f(dr.ones(mi.Float, count), 1, 1), mi.Vector3f(0, -1, 0))
    slants = np.tile(np.float32([0.1, 0.2, 0.3, 0.4]), count)
    context, seed = SceneContext(room_scene), mi.UInt32(0)
    walks = sampler.PointSampler(context, Settings(), None)
    walks.resize(count)
    floor = points.Points(room_scene.ray_intersect(down), vacuum(), *[None] * 3, seed)
    directions = mi.Vector3f(mi.Float(slants), 1, 0)
    walks.follow_light(context, floor, directions, mi.Float(np.tile(light, count)))
    walkers = walks.walkers
    taken = np.bincount(np.rint(10 * np.array(walkers.rays.direction.x)).astype(int), minlength=5)
    share = sampler.FOLLOW_PROBABILITY
    assert taken / count == pytest.approx([1 - share, share / 4, 0, share * 3 / 4, 0], abs=0.01)


@pytest.mark.trains
@pytest.mark.slow
def test_the_settings_of_a_long_run_hold_glossy_light_from_any_side():
    scene = mi.load_dict(glossy_room())
    cache = train(scene, 500, **preset_values("default", {"time": 600}) | QUICK)
    assert cache.training["settings"]["wide_lobe_factor"] > 1
    for origin in ((0, 1.6, 3.2), (-2, 1, 0.5)):
        sensor = mi.load_dict(camera(origin))
        ours = render(scene, cache, 256, sensor=sensor)
        assert_agrees(ours, path_traced(scene, 2048, sensor=sensor), 0.15)


def test_a_fault_in_a_replayed_function_leaves_replay_on():
    def halve(x, fail):
        if fail:
            raise RuntimeError("a passing fault")
        return x / 2

    replayed = FrozenFunction(halve)
    with pytest.raises(RuntimeError, match="a passing fault"):
        replayed(mi.Float(2, 4), True)
    assert list(replayed(mi.Float(2, 4), False)) == [1, 2]
    assert replayed.recordable


def test_a_function_that_cannot_be_recorded_says_so_once():
    def scaled(context, x):
        return x * (dr.sum(x)[0] / 2)  # a recording cannot read a value

    context = SceneContext(None)
    with pytest.warns(NeuralRadiosityWarning, match=r"cannot record.*more slowly") as warnings:
        for _ in range(2):
            assert list(context.frozen(scaled)(mi.Float(2, 4))) == [6, 12]
            context.invalidate()
    assert len(warnings) == 1


def test_ctrl_c_during_a_recording_is_not_taken_for_a_failure_to_record():
    calls = []

    def interrupted_once(context, x):
        calls.append(x)
        if len(calls) == 1:
            raise KeyboardInterrupt
        return 2 * x

    doubled = SceneContext(None).frozen(interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        doubled(mi.Float(2, 4))
    assert list(doubled(mi.Float(2, 4))) == [4, 8]


def test_white_damping_darkens_only_nearly_white_surfaces_and_fades():
    query = Query.nowhere()
    query.albedo = mi.Spectrum(mi.Float(0.5, 0.9, 1))
    first, last = (restraints(Settings(), 0, progress) for progress in (0, 1))
    for each, expected in ((first, [1, 1, 0.7]), (last, [1, 1, 1])):
        damped = damp_white(lambda *_: mi.Spectrum(1), each)(query, mi.Bool(True))
        assert list(damped.x) == pytest.approx(expected)


@pytest.mark.trains
def test_a_budget_that_set_up_uses_up_is_reported(room_scene):
    with pytest.warns(NeuralRadiosityWarning, match=r"Set-up .* of the 0.001 s.*Give it \d+ s"):
        Trainer(room_scene, time=0.001, **QUICK).step()


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
def test_a_file_that_cannot_be_replaced_costs_no_training(room_scene, tmp_path, monkeypatch):
    def replace(draft, target, plain=os.replace):
        if target.name == "held.npz":
            raise PermissionError(13, "Access is denied")
        plain(draft, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(run, "FIRST_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(files, "RETRY_SECONDS", [0])
    goes_on = pytest.warns(NeuralRadiosityWarning, match="goes on without a checkpoint")
    with goes_on, pytest.raises(NeuralRadiosityError, match=r"saved as '.*held-\w+\.npz'"):
        Trainer(room_scene, steps=5, **QUICK).run(tmp_path / "held.npz", progress=False)
    (spare,) = tmp_path.iterdir()
    assert RadianceCache.load(spare).training["steps"] == 5
