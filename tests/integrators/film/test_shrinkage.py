"""The filter of a frame's noisy layers."""

from functools import partial

import mitsuba as mi
import numpy as np
import pytest
from helpers import area, camera, film, glossy_room, path_traced, place, render, train
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity.animation.camera_path import sensor_matrix
from neural_radiosity.camera.layers import GBuffer
from neural_radiosity.film import frame
from neural_radiosity.film.estimate import Estimate
from neural_radiosity.film.outliers import separate_outliers, without_dark_specks
from neural_radiosity.film.pixel_filter import PixelFilter
from neural_radiosity.film.pyramid import EdgeStops
from neural_radiosity.film.raster import Raster
from neural_radiosity.film.shrinkage import denoise
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train.metrics import image_errors

SIDE, NOISE = 48, 0.2
RIGHT = np.tile(np.arange(SIDE) >= SIDE // 2, SIDE)


def grey(values):
    return mi.Vector3f(mi.Float(np.float32(np.broadcast_to(values, SIDE**2))))


def smoothed(truth, tint=1.0, normal=1.0, distance=1.0, seed=0, noise=NOISE):
    """The noisy picture, and the filtered one."""
    noisy = truth + tint * noise * np.random.default_rng(seed).normal(size=SIDE**2)
    guide = EdgeStops.of(GBuffer(grey(normal), grey(distance).x), grey(0).x)
    estimate = Estimate(grey(noisy), 3 * grey(tint * noise).x ** 2)
    return noisy, np.array(denoise(Raster.of(SIDE, SIDE), estimate, grey(tint), guide).x)


@given(st.integers(0, 2**32 - 1))
def test_a_picture_without_noise_is_left_alone(seed):
    truth, tint, normal, distance = np.random.default_rng(seed).random((4, SIDE**2))
    assert np.allclose(
        smoothed(truth**4, tint, normal, 1 + distance, noise=0)[1], truth**4, atol=1e-5
    )


@given(st.integers(0, 2**32 - 1))
def test_a_noisy_picture_keeps_its_light(seed):
    truth, normal, distance = np.random.default_rng(seed).random((3, SIDE**2))
    noisy, result = smoothed(1 + truth, 1, normal / 10, 1 + distance / 10, seed)
    assert result.sum() == pytest.approx(noisy.sum(), rel=0.005)


def test_noise_goes_and_a_texture_stays():
    texture = np.random.default_rng(1).uniform(0.3, 1, SIDE**2)
    assert np.std(smoothed(texture, texture)[1] / texture) < NOISE / 5


@pytest.mark.parametrize(
    ("step", "guides"), [(5, {}), (0.2, {"normal": RIGHT}), (0.2, {"distance": 1 + 9 * RIGHT})]
)
def test_edges_of_the_light_and_of_the_geometry_stay(step, guides):
    columns = smoothed(1 + step * RIGHT, **guides)[1].reshape(SIDE, SIDE).mean(axis=0)
    assert columns[SIDE // 2] - columns[SIDE // 2 - 1] == pytest.approx(step, rel=0.2)


@pytest.mark.parametrize("period", [2, 5, 16])
def test_detail_stays_where_it_stands_out_from_the_noise(period):
    stripes = np.cos(2 * np.pi * np.arange(SIDE**2) / period)
    result = smoothed(2 + 5 * NOISE * stripes)[1]
    assert result @ stripes / (stripes @ stripes) == pytest.approx(5 * NOISE, rel=0.15)


def test_a_silhouette_s_pixels_lose_their_noise_and_keep_their_light():
    """They lie between two surfaces, so each has a normal and a distance of its own."""
    is_edge = np.tile(np.arange(SIDE) == SIDE // 2, SIDE)
    covered = np.where(is_edge, np.random.default_rng(1).uniform(0.2, 0.8, SIDE**2), RIGHT)
    result = smoothed(covered, covered, normal=3 * covered, distance=9 - 8 * covered)[1]
    light = result[is_edge] / covered[is_edge]
    assert light.std() < NOISE / 2
    assert light.mean() == pytest.approx(1, rel=0.05)


def test_a_firefly_is_set_aside_and_a_highlight_is_kept():
    """Both are 100 times their surroundings. One sample found the first, and many the second."""
    mean, variance = mi.Vector3f(mi.Float(100, 1, 1, 100)), 3 * mi.Float(100**2, 1, 1, 5**2)
    bounded, highlights, fireflies = separate_outliers(
        Raster.of(4, 1), Estimate(mean, variance), mi.Float(10)
    )
    assert np.allclose(bounded.mean.x, [10, 1, 1, 10])
    assert np.allclose(highlights.x, [0, 0, 0, 90], atol=0.5)
    assert np.allclose(bounded.mean + highlights + fireflies.mean, mean)


def test_a_correction_darkens_a_line_but_leaves_no_black_pixel():
    corrected = np.ones((SIDE, SIDE))
    corrected[10] = 0.1
    corrected[30, 30] = -2
    result = without_dark_specks(Raster.of(SIDE, SIDE), grey(corrected.ravel()), grey(1))
    result = np.reshape(result.x, (SIDE, SIDE))
    assert np.allclose(result[:30], corrected[:30])
    assert result[30, 30] > 0.5


def test_two_fireflies_that_just_pass_the_limit_are_no_highlight():
    estimate = Estimate(mi.Vector3f(mi.Float(1, 5, 1)), 3 * mi.Float(0, 2 * 2**2, 0))
    bounded, highlights, _ = separate_outliers(Raster.of(3, 1), estimate, mi.Float(4))
    assert not np.array(highlights).any()
    assert bounded.variance[1] > 0


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
def test_a_highlight_under_a_pixel_does_not_glow():
    lamp = {"type": "sphere", "center": (0, 1, -1), "radius": 0.01, "emitter": area(1e4)}
    up = (1, 0, 0), -90
    floor = {"type": "rectangle", "to_world": place((0, -0.1, 0), 5, up), "emitter": area(1)}
    plate = {"type": "rectangle", "to_world": place((0, 0, 0), 0.3, up)}
    plate["bsdf"] = {"type": "roughconductor", "alpha": 0.005}
    sensor = camera((0, 1, 1), (0, 0, 0), film=film(rfilter={"type": "tent"}))
    parts = {"lamp": lamp, "floor": floor, "plate": plate, "sensor": sensor}
    scene = mi.load_dict({"type": "scene"} | parts)
    image, truth = render(scene, train(scene, 3), 64), path_traced(scene, 4096)
    assert truth.max() > 10
    assert image[truth < 1e-3].max() < 0.002


@pytest.mark.parametrize(("kind", "area"), [("box", 1), ("tent", 1.5**2), ("gaussian", np.pi)])
def test_the_footprint_of_a_pixel_filter_is_its_closed_form(kind, area):
    assert PixelFilter.of(mi.load_dict({"type": kind})).footprint == pytest.approx(area, rel=0.01)


@pytest.mark.trains
@pytest.mark.slow
def test_highlights_are_better_than_those_of_path_under_any_pixel_filter():
    scene = mi.load_file(str(bundled_scene("glossy-plates")))
    cache, view = (
        train(scene, 200),
        mi.ScalarTransform4f(sensor_matrix(scene.sensors()[0]).tolist()),
    )
    for kind in ("box", "tent", "gaussian"):
        sensor = mi.load_dict(camera(film=film(64, rfilter={"type": kind}), to_world=view, fov=35))
        halves = np.stack([path_traced(scene, 1024, sensor=sensor, seed=s) for s in (8, 9)])
        ours, theirs = (
            sum(image_errors(each(64, sensor=sensor, seed=s), halves)["relmse"] for s in range(4))
            for each in (partial(render, scene, cache), partial(path_traced, scene))
        )
        assert ours < theirs, kind


@pytest.mark.trains
def test_tiles_and_crop_windows_show_no_seam(monkeypatch):
    scene = mi.load_dict(glossy_room())
    cache, tent = train(scene, 100), {"rfilter": {"type": "tent"}}

    def mean(first_seed=0, **options):
        sensor = mi.load_dict(camera(film=film(144, sample_border=True, **tent, **options)))
        return np.mean(
            [render(scene, cache, 16, sensor=sensor, seed=first_seed + s) for s in range(4)], axis=0
        )

    def row_errors(a, b):
        return np.median(np.abs(a - b) / (b + 0.01), axis=(1, 2))

    whole = mean()
    errors = row_errors(mean(crop_offset_y=100, crop_height=30), whole[100:130])
    assert errors[[0, -1]].max() < 1.5 * errors[1:-1].max() < 0.05
    monkeypatch.setattr(frame, "LARGEST_UNTILED", 1)
    monkeypatch.setattr(frame, "TILE_SIDE", 128)
    tiled = mean(4)
    for axes in (0, 1, 2), (1, 0, 2):
        errors = row_errors(tiled.transpose(axes), whole.transpose(axes))
        assert errors[124:132].max() < 1.5 * np.r_[errors[104:112], errors[140:]].max() < 0.05
