"""What training achieves, pixel by pixel, and what each of its aids contributes."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    QUICK,
    assert_agrees,
    diffuse,
    film,
    furnace,
    path_traced,
    place,
    render,
    room,
    traced_by,
    train,
)

from neural_radiosity.nn.networks import GAIN, Parts
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train import RenderingEquation, Trainer, losses, schedule, step
from neural_radiosity.train.equation import Estimator, estimate_rhs, evaluate_lhs
from neural_radiosity.train.metrics import image_errors
from neural_radiosity.train.setup import Setup
from neural_radiosity.transport.scatter import Guide

pytestmark = pytest.mark.usefixtures("uncorrected")

pytestmark = pytest.mark.trains


def bundled(name):
    return mi.load_file(str(bundled_scene(name)), resx=48, resy=36, integrator="path")


@pytest.fixture(scope="module")
def door_gap_file(tmp_path_factory):
    train(bundled("door-gap"), 400).save(path := tmp_path_factory.mktemp("cache") / "door.npz")
    return path


def assert_accurate(scene, cache, spp, most_relmse):
    halves = np.stack([path_traced(scene, spp, seed=seed) for seed in (1, 2)])
    errors = image_errors(render(scene, cache, 256), halves)
    assert errors["relmse"] < most_relmse
    assert errors["brightness"] == pytest.approx(1, abs=0.025)


def test_every_pixel_of_the_cornell_box():
    scene = bundled("cornell-box")
    assert_accurate(scene, train(scene), 256, 0.0004)


def test_every_pixel_of_a_room_that_is_lit_through_a_gap(door_gap_file):
    assert_accurate(bundled("door-gap"), door_gap_file, 1024, 0.003)


def test_the_guide_cuts_the_variance_of_the_right_hand_side(door_gap_file):
    trainer = Trainer(bundled("door-gap"), start_from=door_gap_file, **QUICK)
    context, solution = trainer.context, trainer.cache.solution
    points = trainer._setup.sampler.sample(context, 2**13, dr.opaque(mi.UInt32, 0), 1)
    lhs, mixture = (
        Parts.of(evaluate_lhs(solution, points)).total(),
        solution.guide(points.query, points.active),
    )
    variances = []
    for share in (0, 0.7):
        guide = Guide.at(points.si, mixture, share * points.diffuse_share)
        rhs = estimate_rhs(context, solution, points, Estimator(8, 2, attached=False), guide)
        x, y = (Parts.of(rows).total() for rows in rhs.buffers)
        variances.append(np.sqrt(np.array(losses.l2(x - y, lhs))).mean() ** 2)
    assert variances[1] < 0.5 * variances[0]


@pytest.mark.parametrize(("albedo", "kept"), [(1.0, 0.7), (0.95, 0.85), (0.9, 1.0)])
def test_white_damping_takes_light_from_nearly_white_surfaces_only(albedo, kept):
    description = furnace(0.5)
    scene = mi.load_dict(description)
    equation = RenderingEquation(scene)
    mi.traverse(scene).update(
        {"wall.bsdf.reflectance.value": albedo, "wall.emitter.radiance.value": 0}
    )
    setup, points = equation._setup, equation.sample_points(256, 0)
    plain, damped = (
        np.sum(
            estimate_rhs(
                setup.context, setup.initial, points, Estimator(8, attached=False), None, share
            ).buffers
        )
        for share in (0, 0.3)
    )
    assert damped == pytest.approx(kept * plain, rel=1e-3)
    assert plain > 0


def test_a_step_damps_white_early_in_a_run_and_not_at_its_end(monkeypatch):
    given, estimate = [], step.estimate_rhs
    monkeypatch.setattr(step, "estimate_rhs", lambda *a: given.append(a[-1][0]) or estimate(*a))
    with dr.scoped_set_flag(dr.JitFlag.KernelFreezing, False):
        trainer = Trainer(mi.load_dict(room()), steps=5, **QUICK)
        for _ in range(5):
            trainer.step()
    assert given == pytest.approx([0.3, 0.225, 0.15, 0.075, 0])


def test_the_loss_weighs_the_faint_channel_of_a_recoloured_lamp_like_the_others(
    room_scene, room_cache
):
    trainer = Trainer(Setup.finished(SceneSnapshot(room_scene), room_cache))
    mi.traverse(room_scene).update({"lamp.emitter.radiance.value": (8, 8, 0.4)})
    trainer.follow(room_scene, steps=0)
    # With every channel a fifth too bright, each should be pulled down about equally hard.
    solution = trainer.cache.solution
    solution = solution.with_weights(solution.weights | {GAIN: solution.weights[GAIN] + 0.2})
    limits, scales = schedule.Restraints(1e30, 0).opaque(), {"radiance": mi.Float(1)}
    objective = step.Objective(limits, trainer._follower.balance, scales, True, 1)
    red, _, blue = np.array(
        step.step_gradient(trainer._setup, solution, trainer._batch, objective)[0][GAIN]
    )
    assert 0.5 < blue / red < 2


def test_a_room_that_is_lit_by_the_bright_pool_of_a_spot():
    description = mi.cornell_box() | {"light": {"type": "spot", "cutoff_angle": 35}}
    description["light"]["to_world"] = place((0, 0.95, 0), turn=((1, 0, 0), 90))
    description["sensor"]["film"] = film()
    mask = {"type": "mask", "opacity": 0.5, "bsdf": {"type": "twosided", "bsdf": diffuse(0.7)}}
    pose = place((0, 0.6, 0), 0.5, ((1, 0, 0), -90))
    scene = mi.load_dict(
        description | {"sheet": {"type": "rectangle", "to_world": pose, "bsdf": mask}}
    )
    ours, truth = (
        render(scene, train(scene, batch_size=2048), 128),
        traced_by("volpath", scene, 1024),
    )
    assert_agrees(ours.mean(axis=-1, keepdims=True), truth.mean(axis=-1, keepdims=True))
