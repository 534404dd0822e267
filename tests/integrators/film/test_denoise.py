"""The filter of a frame's noisy layers."""

import mitsuba as mi
import numpy as np
import pytest
from helpers import area, camera, film, glossy_room, path_traced, place, render, train
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity.film import frame
from neural_radiosity.film.denoise import DEVIATIONS, denoise
from neural_radiosity.film.edges import filter_along_edges
from neural_radiosity.film.raster import Raster
from neural_radiosity.transport.layers import GBuffer

SIDE, NOISE = 48, 0.2
RIGHT = np.tile(np.arange(SIDE) >= SIDE // 2, SIDE)


def grey(values):
    return mi.Vector3f(mi.Float(np.float32(np.broadcast_to(values, SIDE**2))))


def smoothed(truth, tint=1.0, normal=1.0, distance=1.0, seed=0):
    """The noisy picture, and the filtered one."""
    noisy = truth + tint * NOISE * np.random.default_rng(seed).normal(size=SIDE**2)
    source = GBuffer(grey(normal), grey(distance).x, grey(tint))
    variance = 3 * grey(tint * NOISE).x ** 2
    result = denoise(
        Raster.of(SIDE, SIDE), grey(noisy), variance, mi.Float(1e3), source, DEVIATIONS
    )
    return noisy, np.array(result.x)


@given(st.integers(0, 2**32 - 1))
def test_no_light_is_lost_or_gained(seed):
    truth, tint, normal, distance = np.random.default_rng(seed).random((4, SIDE**2))
    noisy, result = smoothed(truth**4, tint, normal / 10, 1 + distance / 10, seed)
    assert result.sum() == pytest.approx(noisy.sum(), rel=1e-4)


def test_noise_goes_and_a_texture_stays():
    texture = np.random.default_rng(1).uniform(0.3, 1, SIDE**2)
    assert np.std(smoothed(texture, texture)[1] / texture) < NOISE / 5


@pytest.mark.parametrize(
    ("step", "guides"), [(5, {}), (0.2, {"normal": RIGHT}), (0.2, {"distance": 1 + 9 * RIGHT})]
)
def test_edges_of_the_light_and_of_the_geometry_stay(step, guides):
    columns = smoothed(1 + step * RIGHT, **guides)[1].reshape(SIDE, SIDE).mean(axis=0)
    assert columns[SIDE // 2] - columns[SIDE // 2 - 1] == pytest.approx(step, rel=0.2)


def edge_filtered(picture, deviation):
    variance = 3 * grey(deviation).x ** 2
    return np.array(
        filter_along_edges(Raster.of(SIDE, SIDE), grey(picture), variance, mi.Float(1)).x
    )


@given(st.integers(0, 2**32 - 1))
def test_unfiltered_light_without_noise_is_left_alone(seed):
    texture = np.random.default_rng(seed).random(SIDE**2, np.float32)
    assert np.array_equal(edge_filtered(texture, 0), texture)


@pytest.mark.parametrize(("right", "down"), [(1, 0), (0, 1), (1, 1), (1, -1)])
def test_a_noisy_wire_is_smoothed_and_stays_thin(right, down):
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    wire = (row - SIDE // 2) * right == (column - SIDE // 2) * down
    noisy = 2 * wire + NOISE * wire * np.random.default_rng(0).normal(size=SIDE**2)
    result = edge_filtered(noisy, NOISE * wire)
    assert result[wire].std() < 0.9 * noisy[wire].std()
    assert result[wire].mean() == pytest.approx(noisy[wire].mean(), rel=0.03)
    assert not result[~wire].any()


def test_a_pixel_whose_samples_agree_by_chance_follows_its_noisy_neighbours():
    stray = np.arange(SIDE**2) == SIDE * 20 + 20
    assert edge_filtered(1 - NOISE * stray, NOISE * ~stray).min() > 1 - NOISE / 4


def test_a_lone_dark_sample_in_glass_is_mostly_filled_in():
    pepper = 0.5 * (np.arange(SIDE**2) == SIDE * 20 + 20)
    assert edge_filtered(1 - pepper, pepper).min() > 0.85


def test_a_lone_speck_of_unfiltered_light_stays():
    speck = 100.0 * (np.arange(SIDE**2) == SIDE * 20 + 20)
    assert edge_filtered(1 + speck, 0.01 + speck).max() == pytest.approx(101, rel=1e-3)


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
def test_a_highlight_under_a_pixel_does_not_glow():
    lamp = {"type": "sphere", "center": (0, 1, -1), "radius": 0.01, "emitter": area(1e4)}
    plate = {"type": "rectangle", "to_world": place((0, 0, 0), turn=((1, 0, 0), -90))}
    plate["bsdf"] = {"type": "roughconductor", "alpha": 0.005}
    sensor = camera((0, 1, 1), (0, 0, 0), film=film(rfilter={"type": "tent"}))
    scene = mi.load_dict({"type": "scene", "lamp": lamp, "plate": plate, "sensor": sensor})
    image, truth = render(scene, train(scene, 3), 64), path_traced(scene, 4096)
    assert truth.max() > 10
    assert image[truth < 1e-3].max() < 0.02


@pytest.mark.trains
def test_strips_and_crop_windows_show_no_seam(monkeypatch):
    scene = mi.load_dict(glossy_room())
    cache, tent = train(scene, 100), {"rfilter": {"type": "tent"}}

    def mean(**options):
        sensor = mi.load_dict(camera(film=film(144, sample_border=True, **tent, **options)))
        return np.mean([render(scene, cache, 16, sensor=sensor, seed=s) for s in range(4)], axis=0)

    def row_errors(a, b):
        return np.median(np.abs(a - b) / (b + 0.01), axis=(1, 2))

    whole = mean()
    errors = row_errors(mean(crop_offset_y=100, crop_height=30), whole[100:130])
    assert errors[[0, -1]].max() < 1.5 * errors[1:-1].max() < 0.05
    monkeypatch.setattr(frame, "PIXELS_PER_TILE", 1)
    errors = row_errors(mean(), whole)
    assert errors[134:138].max() < 1.5 * np.r_[errors[120:134], errors[138:]].max() < 0.05
