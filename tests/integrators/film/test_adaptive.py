"""How the default mode shares out and weighs a frame's samples."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import area, assert_agrees, camera, film, glossy_room, place, render, train
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.camera.layers import Layer, Layers
from neural_radiosity.film import adaptive, frame, reconstruction
from neural_radiosity.film.camera_samples import CameraSamples, SampleLayout
from neural_radiosity.film.moments import CheckMoments, PixelMoments
from neural_radiosity.film.noise import TRACED_WEIGHT, Noise
from neural_radiosity.film.raster import Raster

needs = st.lists(st.integers(1, 2500), min_size=2, max_size=40)


def allocated(shown, spp):
    shown = mi.Float(np.float32(shown))
    return adaptive.allocate(shown, 0.15, adaptive.Effort(spp).first_round(10**6), spp, 2)


@given(needs, st.integers(4, 300))
def test_groups_stay_within_the_budget_and_know_their_pixels(need, spp):
    groups = allocated(need, spp)
    counts = np.array(groups.sample_counts())
    spare = (spp - adaptive.Effort(spp).first_round(10**6)) * len(need)
    assert 0 < counts.sum() <= spare + 2 * groups.size
    assert np.array_equal(groups.pixel, np.repeat(np.arange(len(need)), counts))


@pytest.mark.parametrize("spp", [1, 2, 3])
@pytest.mark.parametrize("variance", [0, 100])
def test_a_last_pass_with_nothing_to_spare_takes_the_smallest_round(spp, variance):
    assert list(allocated([variance] * 5, spp).counts) == [1, 1, 0, 0, 0]


def traced_light(samples):
    light = Layers.black(True)
    light.traced.radiance = mi.Spectrum(mi.Float(np.float32(samples).ravel()))
    return light


def noise_of(light, width):
    """That of a square picture with two samples a pixel."""
    samples = CameraSamples(SampleLayout.one_each(width**2, 2), None, light)
    return Noise(Raster.of(width, width), PixelMoments.of(samples))


def variances(light, width):
    return noise_of(light, width).of_camera_samples()


def test_groups_go_to_the_neighbours_of_a_noisy_pixel_and_not_to_itself():
    samples = np.ones((15, 15, 2))
    light, samples[7, 7, 0] = traced_light(0 * samples), 1000
    light.unfiltered = mi.Spectrum(mi.Float(np.float32(samples).ravel()))
    counts = np.reshape(allocated(variances(light, 15), 16).counts, (15, 15))
    expected = np.zeros((15, 15), bool)
    expected[6:9, 6:9], expected[7, 7] = True, False
    assert np.array_equal(counts[1:] > 0, expected[1:])


def test_a_pixel_gets_no_more_samples_because_its_own_found_a_tilted_flake():
    light, shown = traced_light(np.tile([0.5, 1.5], 15**2)), []
    light.cached.albedo = mi.Spectrum(0.5)
    for tilt in (0, 1):
        normal = np.tile(np.float32([0, 0, 1]), (15, 15, 2, 1))
        normal[7, 7, :, 0] = tilt
        light.gbuffer.normal = dr.normalize(mi.Vector3f(normal.reshape(-1, 3).T))
        shown.append(np.reshape(variances(light, 15), (15, 15)))
    assert shown[1][7, 7] < min(1.5 * shown[0][7, 7], shown[1][7, 8])


def test_noise_counts_for_more_at_the_rim_of_a_lamp():
    levels = np.where(np.arange(16) < 8, 1, 100)[:, None]
    light = traced_light(np.zeros((16, 16, 2)))
    light.unfiltered = mi.Spectrum(
        mi.Float(np.float32(np.tile(levels * [0.5, 1.5], (16, 1))).ravel())
    )
    shown = np.reshape(variances(light, 16), (16, 16))[8]
    assert shown[8] > 5 * shown[12] > 0


@pytest.mark.parametrize(("term", "counts"), [(0, True), (1, True), (2, False)])
def test_checks_go_where_the_residual_or_its_nearby_terms_are_noisy(term, counts):
    light = traced_light(np.ones((16, 16, 2)))
    light.cached.albedo = mi.Spectrum(0.5)
    samples = np.zeros((3, 16, 16, 2), np.float32)
    samples[term, 8:] = -2, 2
    terms = [mi.Vector3f(mi.Float(each.ravel())) for each in samples]
    shown = noise_of(light, 16).of_checks(CheckMoments.of(SampleLayout.one_each(256, 2), terms))
    added = np.reshape(adaptive.allocate(shown, 0.1, 2, 16).counts, (16, 16))
    assert not added[1:5].any()
    assert added[9:].all() if counts else not added[1:].any()


def test_a_patch_of_in_scattered_light_whose_samples_all_missed_a_shaft_gets_more():
    fog = np.tile([0.0, 2.0], (15, 15, 1))
    fog[6:9, 6:9] = 0
    light = traced_light(1 + 0 * fog)
    light.in_scattered = Layer(mi.Spectrum(mi.Float(np.float32(fog).ravel())), mi.Spectrum(0))
    shown = np.reshape(variances(light, 15), (15, 15))
    assert shown[7, 7] == pytest.approx(shown[1, 1] / 2, rel=0.01)
    assert shown[7, 7] > 0.1


@given(needs, st.sampled_from([4, 16, 64, 600]))
def test_sums_equal_numpy(need, spp):
    for groups in SampleLayout.one_each(len(need), spp), allocated(need, spp):
        pixel = np.array(groups.pixel)
        values = np.random.default_rng(0).random(len(pixel), np.float32)
        assert np.allclose(
            groups.sums([mi.Float(values)])[0], np.bincount(pixel, values, len(need))
        )


def test_the_moments_of_two_rounds_has_the_mean_and_variance_of_all_their_samples():
    rounds = [np.random.default_rng(size).random((9, size)) for size in (2, 6)]
    first, second = (
        PixelMoments.of(CameraSamples(SampleLayout.one_each(*x.shape), None, traced_light(x)))
        for x in rounds
    )
    estimate, *_ = (first + second).noisy()
    assert np.allclose(estimate.mean, np.hstack(rounds).mean(axis=1))
    assert np.allclose(estimate.variance, 3 * np.hstack(rounds).var(axis=1, ddof=1), atol=1e-5)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_small_second_round_fills_the_strata_that_the_first_left(ordered):
    second = SampleLayout(2, mi.UInt32(0, 0, 0), mi.UInt32(0), mi.UInt32(3), earlier=2)
    seed = dr.opaque(mi.UInt32, 3)
    points = [
        each.samples(seed).square(0, ordered) for each in (SampleLayout.one_each(1, 2), second)
    ]
    for axis in np.hstack(points):
        assert sorted((8 * axis).astype(int)) == list(range(8))


@pytest.mark.parametrize("ordered", [False, True])
def test_the_groups_of_a_pixel_are_stratified_together(ordered):
    # 40 lanes leave part of the last SIMD packet idle.
    groups = SampleLayout(8, mi.UInt32(0, 2, 2, 2, 2), mi.UInt32(0, 1, 1), mi.UInt32(1, 0, 4))
    point = np.array(groups.samples(dr.opaque(mi.UInt32, 3)).square(0, ordered))
    for axis in point:
        assert sorted((8 * axis[:8]).astype(int)) == list(range(8))
        assert sorted((32 * axis[8:]).astype(int)) == list(range(32))


@pytest.mark.trains
def test_adaptive_frames_have_the_mean_of_even_ones_and_less_noise(monkeypatch, uncorrected):
    # The filters alone would lessen the noise.
    monkeypatch.setattr(reconstruction, "denoise", lambda raster, noisy, *_: noisy.mean)
    scene = mi.load_dict(glossy_room())
    cache, sensor = train(scene), mi.load_dict(camera(film=film(rfilter={"type": "tent"})))

    def frames():
        return np.array([render(scene, cache, 64, seed=seed, sensor=sensor) for seed in range(48)])

    adapted = frames()
    assert np.allclose(render(scene, cache, 64, sensor=sensor), adapted[0], rtol=1e-4, atol=1e-6)
    monkeypatch.setattr(frame, "FEWEST_TO_FILTER", 2**30)
    even = frames()
    assert_agrees(adapted.mean(axis=0), even.mean(axis=0), 0.02)
    noise = [(x.var(axis=0) / (even.mean(axis=0) ** 2 + 0.01)).mean() for x in (adapted, even)]
    assert noise[0] < noise[1]


def test_traced_noise_counts_for_more_where_normals_are_too_bumpy_to_smooth():
    """On a plane, two levels of the pyramid are a triangle of seven taps along each axis."""
    light, shown = traced_light(np.tile([0.5, 1.5], 32**2)), []
    light.cached.albedo = mi.Spectrum(0.5)
    for tilt in (0, 1):
        normal = (0, 0, 1) + tilt * np.random.default_rng(0).normal(size=(2 * 32**2, 3))
        light.gbuffer.normal = dr.normalize(mi.Vector3f(np.float32(normal.T)))
        shown.append(np.median(variances(light, 32)))
    triangle = np.array([1, 2, 3, 4, 3, 2, 1]) / 16
    relative = 0.5 / (1 + 1 / 9)
    assert shown[0] == pytest.approx(TRACED_WEIGHT * relative * (triangle @ triangle) ** 2, rel=0.1)
    assert shown[1] > 0.5 * TRACED_WEIGHT * relative


@pytest.mark.parametrize(
    ("mirrored", "pixels"),
    [(False, 0.8), pytest.param(True, 0.29, marks=pytest.mark.slow)],
)
def test_lamps_smaller_than_a_pixel_keep_their_light(mirrored, pixels, never_pays):
    radiance, size = 1000, 48
    half_side = pixels / size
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
    view = mi.ScalarTransform4f().look_at((0, 0, 3), (0, 0, 0), (0, 1, 0))
    sensor = {"type": "orthographic", "to_world": view, "film": film(size)}
    scene = mi.load_dict({"type": "scene", "sensor": sensor} | parts)
    integrator = NeuralRadiosityIntegrator()
    for spp in (4, 16, 64):
        frames = [integrator.render(scene, seed=seed, spp=spp) for seed in range(256 // spp)]
        assert np.mean(frames) == pytest.approx(len(centres) * half_side**2 * radiance, rel=0.08)
