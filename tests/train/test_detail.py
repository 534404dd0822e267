"""Thin shadows, and smooth light around them: edge levels, sparsity, and aimed walks."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from drjit.opt import Adam
from helpers import QUICK, area, camera, diffuse, film, path_traced, place, render, train, turned
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity.nn.grid import GridLevel, HashGrid
from neural_radiosity.train import Trainer
from neural_radiosity.train.bounds import wall_axes
from neural_radiosity.train.optimizer import EDGE_PULL, SETTLING_STEPS, SparseAdam
from neural_radiosity.train.sampling.detail import MOST_COPIES, choose_by_contrast
from neural_radiosity.train.settings import override, preset_values

pytestmark = pytest.mark.usefixtures("uncorrected")


def unit_vectors(rng, count):
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@given(st.integers(0, 2**32 - 1))
def test_axes_follow_the_walls_among_clutter(seed):
    rng = np.random.default_rng(seed)
    walls = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    flat = walls[rng.integers(3, size=1000)] * rng.choice([-1, 1], (1000, 1))
    axes = wall_axes(rng.permutation(np.vstack([flat, unit_vectors(rng, 3000)])))
    assert np.abs(axes @ walls.T).max(axis=1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("count", [0, 1, 2, 500])
def test_axes_are_orthonormal_without_walls(count):
    axes = wall_axes(unit_vectors(np.random.default_rng(0), count))
    assert np.allclose(axes @ axes.T, np.eye(3))


def descend(optimizer, gradients):
    optimizer["grid"] = dr.zeros(mi.Float, gradients.shape[1])
    for gradient in gradients:
        optimizer.set_learning_rate(grid=dr.opaque(mi.Float, 0.01))
        dr.set_grad(optimizer["grid"], mi.Float(gradient))
        optimizer.step()
    return np.array(optimizer["grid"])


def test_sparsity_shortens_steady_steps_silences_noise_and_spares_coarse_levels():
    grid = HashGrid((GridLevel.cubic(4, 256), GridLevel.cubic(100, 256)), 1, "simplex", 0.0)
    gradients = np.random.default_rng(0).normal(size=(200, 512)).astype(np.float32)
    gradients[:, -1] = -1
    plain = descend(Adam(0.0), gradients)
    sparse = descend(SparseAdam(grid, 2.5), gradients)
    assert np.allclose(sparse[:256], plain[:256], atol=1e-6)
    assert np.std(sparse[256:-1]) < 0.4 * np.std(plain[256:-1])
    assert sparse[-1] == pytest.approx(200 * 0.01 * (1 - 2.5 / SETTLING_STEPS**0.5), rel=1e-3)


def test_edge_levels_are_pulled_harder():
    grid = HashGrid((GridLevel((100, 4, 4), 256),), 1, "simplex", 0.0)
    moved = descend(SparseAdam(grid, 2.5), np.full((10, 256), -1, np.float32))
    assert moved == pytest.approx(0.1 * (1 - EDGE_PULL * 2.5 / SETTLING_STEPS**0.5), rel=1e-3)


@given(st.floats(0, 0.95))
def test_a_share_of_the_rays_follows_the_contrast_and_mirrors_keep_theirs(share):
    chosen = choose_by_contrast(np.repeat([0, 0.01, 0.03, np.nan], 1000), share)
    even = 1 - share
    expected = [even, even + share * 3 / 4, even + share * 9 / 4, 1]
    assert np.bincount(chosen // 1000) / 1000 == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("contrast", [0.0, 0.1, np.nan])
def test_rays_stay_where_nothing_stands_out(contrast):
    assert np.array_equal(choose_by_contrast(np.full(100, contrast), 0.7), np.arange(100))


def test_a_lone_edge_does_not_take_the_whole_share():
    chosen = choose_by_contrast(np.eye(1, 10_000)[0], 0.5)
    assert np.sum(chosen == 0) == pytest.approx(MOST_COPIES / 0.5, abs=1)


def rail():
    """A wide floor, and a thin rail just above it, which casts a shadow 1/200 of its width."""
    flat = ((1, 0, 0), -90)
    lamp = place((-3, 3, 0), 0.2, ((1, 0, 0), 90))
    return {
        "type": "scene",
        "sensor": camera((0.04, 1, 0.01), (0.04, 0, 0), fov=6, film=film(32)),
        "floor": {"type": "rectangle", "to_world": place(scale=2, turn=flat), "bsdf": diffuse(0.7)},
        "wall": {"type": "rectangle", "to_world": place((0, 2, -2), 2), "bsdf": diffuse(0.7)},
        "rail": {"type": "rectangle", "to_world": place((0, 0.04, 0), (0.01, 2, 1), flat)},
        "lamp": {"type": "rectangle", "to_world": lamp, "emitter": area(500)},
    }


@pytest.mark.trains
@pytest.mark.slow
def test_edge_levels_sharpen_a_thin_shadow_in_a_turned_scene():
    scene = mi.load_dict(turned(rail()))
    reference = path_traced(scene, 256)
    wide = mi.load_dict(turned({"sensor": camera((0.04, 1, 0.01), (0.04, 0, 0), fov=60)})["sensor"])
    errors = [
        np.square(render(scene, train(scene, sensors=[wide], **edges)) - reference).mean()
        for edges in ({}, {"edge_resolution": 0})
    ]
    assert errors[0] < 0.8 * errors[1], errors


@pytest.mark.trains
@pytest.mark.slow
def test_walks_gather_at_a_thin_shadow():
    scene = mi.load_dict(rail())
    wide = mi.load_dict(camera((0.04, 1, 0.01), (0.04, 0, 0), fov=60))
    trainer = Trainer(scene, sensors=[wide], steps=600, **QUICK)

    def share_in_shadow():
        rays = trainer._setup.sampler.source
        x, y, _ = np.array(scene.ray_intersect(mi.Ray3f(rays.origin, rays.direction)).p)
        return np.mean((np.abs(x - 0.04) < 0.02) & (y < 0.01))

    before = share_in_shadow()
    trainer.run(progress=False)
    assert share_in_shadow() > 3 * before > 0


@pytest.mark.trains
def test_fine_tuning_keeps_the_axes_with_the_grid():
    earlier = Trainer(mi.load_dict(turned(rail())), **QUICK).cache
    later = Trainer(mi.load_dict(turned(rail(), ((0.6, 0.8, 0), 40))), start_from=earlier).cache
    assert np.array_equal(later.solution.bounds.axes, earlier.solution.bounds.axes)


@pytest.mark.parametrize(
    ("budget", "samples", "width"),
    [
        ({"time": 20}, 8, 24),
        ({}, 16, 32),
        ({"time": 600}, 16, 40),
        ({"steps": 2000}, 16, 32),
        ({"time": 600, "steps": 100}, 8, 24),
    ],
)
def test_the_default_grows_with_the_budget(budget, samples, width):
    settings = override(preset_values("default", budget), budget)
    assert (settings.incident_samples, settings.width) == (samples, width)
