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
    path_traced,
    place,
    render,
    traced_by,
    train,
)

from neural_radiosity.nn.networks import Parts
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train import Trainer, losses
from neural_radiosity.train.equation import Estimator, estimate_rhs, evaluate_lhs, radiance_reader
from neural_radiosity.train.metrics import image_errors
from neural_radiosity.transport.scatter import Guide

pytestmark = [pytest.mark.trains, pytest.mark.usefixtures("uncorrected")]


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
        estimator = Estimator(8, 2, attached=False)
        read = radiance_reader(solution, estimator)
        rhs = estimate_rhs(context, solution, read, points, estimator, guide)
        x, y = (Parts.of(rows).total() for rows in rhs.buffers)
        variances.append(np.sqrt(np.array(losses.l2(x - y, lhs))).mean() ** 2)
    assert variances[1] < 0.5 * variances[0]


@pytest.mark.slow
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
