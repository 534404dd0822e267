"""How the default mode shares out and weighs a frame's samples."""

from contextlib import nullcontext

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import area, assert_agrees, camera, film, glossy_room, place, render, train
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityIntegrator, NeuralRadiosityWarning, adaptive, frame
from neural_radiosity.denoise import Raster
from neural_radiosity.fireflies import Clipping
from neural_radiosity.groups import Groups
from neural_radiosity.transport.light import Light, Source

needs = st.lists(st.integers(1, 2500), min_size=2, max_size=40)


@given(st.integers(1, 5000))
def test_rounds_add_up_to_the_sample_count(spp):
    size, share = adaptive.rounds(spp)
    assert size * (1 + share) == spp


def allocated(variance, most):
    return adaptive.allocate(Raster.of(len(variance), 1), mi.Float(np.float32(variance)), 8, most)


@given(needs, st.integers(1, 3))
def test_groups_stay_within_the_budget_and_know_their_pixels(need, most):
    groups = allocated(need, most)
    counts = np.array(groups.counts)
    assert 0 < counts.sum() <= most * len(need) + 2
    assert np.array_equal(groups.pixel, np.repeat(np.arange(len(need)), 8 * counts))


def test_groups_go_to_the_neighbours_of_a_noisy_pixel_and_not_to_itself():
    counts = np.array(allocated(np.eye(20)[10], 3).counts)
    assert np.flatnonzero(counts[2:]).tolist() == [7, 9]


def test_a_speck_sends_the_spare_samples_to_all_pixels_but_its_own():
    speck = mi.Float(np.float32(15 * np.eye(100)[50]))
    counts = np.array(adaptive.allocate(Raster.of(100, 1), speck, 16, 3).counts)
    assert np.flatnonzero(counts == 0).tolist() == [50]
    assert 200 < counts.sum() <= 300


@given(needs)
def test_sums_equal_numpy_and_weights_add_up_to_one(need):
    layouts = [Groups.one_each(len(need), 8), allocated(need, 2)]
    total = np.zeros(len(need))
    for groups, weight in zip(layouts, adaptive.weights(layouts), strict=True):
        pixel = np.array(groups.pixel)
        values = np.random.default_rng(0).random(len(pixel), np.float32)
        assert np.allclose(
            groups.sums([mi.Float(values)])[0], np.bincount(pixel, values, len(need))
        )
        total += np.bincount(pixel, np.array(groups.per_sample(weight)), len(need)) / 8
    assert np.allclose(total, 1)


@pytest.mark.parametrize("ordered", [False, True])
def test_the_groups_of_a_pixel_are_stratified_together(ordered):
    # 40 lanes leave part of the last SIMD packet idle.
    groups = Groups(8, mi.UInt32(0, 2, 2, 2, 2), mi.UInt32(0, 1, 1), mi.UInt32(1, 0, 4))
    point = np.array(groups.samples(dr.opaque(mi.UInt32, 3)).square(0, ordered))
    for axis in point:
        assert sorted((8 * axis[:8]).astype(int)) == list(range(8))
        assert sorted((32 * axis[8:]).astype(int)) == list(range(32))


def test_adaptive_frames_have_the_mean_of_even_ones_and_less_noise(monkeypatch):
    monkeypatch.setattr(frame, "FEWEST_TO_DENOISE", 2**30)
    scene = mi.load_dict(glossy_room())
    cache, sensor = train(scene), mi.load_dict(camera(film=film(rfilter={"type": "tent"})))

    def frames():
        return np.array([render(scene, cache, 64, seed=seed, sensor=sensor) for seed in range(72)])

    adapted = frames()
    assert np.allclose(render(scene, cache, 64, sensor=sensor), adapted[0], rtol=1e-4, atol=1e-6)
    monkeypatch.setattr(frame, "rounds", lambda spp: (spp, 0))
    even = frames()
    assert_agrees(adapted.mean(axis=0), even.mean(axis=0), 0.02)
    noise = [(x.var(axis=0) / (even.mean(axis=0) ** 2 + 0.01)).mean() for x in (adapted, even)]
    assert noise[0] < noise[1]


def traced_light(first, later):
    layers = (
        mi.Spectrum(mi.Float(np.float32(layer).ravel())) for layer in (0 * first, first, later)
    )
    return Light(*layers, True, Source.none())


def test_traced_noise_counts_in_full_where_normals_are_too_bumpy_to_smooth():
    traced = np.tile([0.5, 1.5], 4)
    light = traced_light(traced, 0 * traced)
    tilt = mi.Float(0, 0, 0, 0, 0.6, -0.6, 0.6, -0.6)
    light.source.normal = mi.Vector3f(tilt, 0, dr.sqrt(1 - tilt**2))
    flat, bumpy = adaptive.variances(Groups.one_each(2, 4), light)
    assert bumpy == pytest.approx(0.25 / (1 + 1 / 9), rel=0.01)  # the ninth is for dark pixels
    assert flat == pytest.approx(adaptive.TRACED_WEIGHT * bumpy, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_light_that_the_limit_takes_is_reported_when_it_matters():
    for every, matters in ((5000, False), (100, True)):
        later, clipping = np.ones(2**18), Clipping()
        later[::every] = 200
        clipping.apply(traced_light(0 * later, later), Groups.one_each(2**16, 4), mi.Float(1))
        said = pytest.warns(NeuralRadiosityWarning, match="fireflies") if matters else nullcontext()
        with said:
            clipping.report()


def test_a_lone_firefly_is_limited_and_a_bright_edge_is_not():
    later = np.ones((3, 64), np.float32)
    later[0, 5] = later[1, :8] = 1000
    first = np.zeros_like(later)
    first[2, 0] = 1000
    clipping = Clipping()
    light = clipping.apply(traced_light(first, later), Groups.one_each(3, 64), mi.Float(1))
    result = np.array(light.total().x)
    result = result.reshape(3, 64)
    assert 1 < result[0, 5] < 100
    result[0, 5] = 1000
    assert np.allclose(result, first + later)


@pytest.mark.parametrize("mirrored", [False, True])
def test_lamps_smaller_than_a_pixel_keep_their_light(mirrored):
    half_side, radiance, size = 0.006, 1000, 48
    centres = np.random.default_rng(0).uniform(-0.9, 0.9, (40, 2))
    facing = ((0, 1, 0), 180 if mirrored else 0)
    parts = {
        f"lamp{i}": {
            "type": "rectangle",
            "to_world": place((x, y, 4 if mirrored else 0), half_side, facing),
            "emitter": area(radiance),
        }
        for i, (x, y) in enumerate(centres)
    }
    if mirrored:
        parts["mirror"] = {"type": "rectangle", "bsdf": {"type": "conductor"}}
    # Out of sight, but lit, so that there is a cache and a limit on fireflies.
    parts["ball"] = {"type": "sphere", "center": (4, 0, 2)}
    view = mi.ScalarTransform4f().look_at((0, 0, 3), (0, 0, 0), (0, 1, 0))
    sensor = {"type": "orthographic", "to_world": view, "film": film(size)}
    scene = mi.load_dict({"type": "scene", "sensor": sensor} | parts)
    integrator = NeuralRadiosityIntegrator(train(scene, 100))
    for spp in (16, 64):
        frames = [integrator.render(scene, seed=seed, spp=spp) for seed in range(512 // spp)]
        assert np.mean(frames) == pytest.approx(len(centres) * half_side**2 * radiance, rel=0.08)
