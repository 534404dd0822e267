"""The default mode checks the cache in its view, and converges to the picture of ``path``."""

from dataclasses import replace

import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    DATA,
    area,
    assert_agrees,
    camera,
    diffuse,
    film,
    furnace,
    glossy_room,
    lit_through_glass,
    path_traced,
    place,
    render,
    rgb,
    room,
    traced_by,
    train,
)

from neural_radiosity import NeuralRadiosityIntegrator, NeuralRadiosityWarning
from neural_radiosity.camera.layers import GBuffer
from neural_radiosity.camera.modes import MODES
from neural_radiosity.film import rounds
from neural_radiosity.film.correction import correct
from neural_radiosity.film.estimate import Estimate
from neural_radiosity.film.moments import Moments
from neural_radiosity.film.pyramid import EdgeStops, Pyramid
from neural_radiosity.film.raster import Raster
from neural_radiosity.train.metrics import image_errors

SIDE = 96
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
poor_cache = pytest.mark.filterwarnings("ignore:The cache")


def grey(values):
    return mi.Vector3f(mi.Float(np.float32(np.broadcast_to(values, SIDE**2))))


def corrected(cached, truth, noise):
    residual = truth - cached + noise * np.random.default_rng(0).normal(size=SIDE**2)
    terms = Estimate(grey(residual), 3 * grey(noise).x ** 2), Estimate(grey(0), grey(0).x)
    guide = EdgeStops.of(GBuffer(grey(0), grey(1).x), grey(0).x)
    layer = Moments(grey(cached), grey(0).x, grey(1))
    return cached + np.array(sum(correct(Raster.of(SIDE, SIDE), layer, terms, guide, 0.1)).x)


def test_a_right_cache_keeps_its_detail_and_gets_little_noise():
    truth = 1 + 0.5 * (ROW // 6 % 2) * (COLUMN // 9 % 2)
    assert np.std(corrected(truth, truth, 0.5) - truth) < 0.02


@pytest.mark.parametrize(
    ("cached", "truth"),
    [
        (1.5, 1.0),  # too bright
        (1 + 0.2 * np.sin(COLUMN), 1.0),  # streaks
        (1.0, 1 - 0.7 * (np.abs(ROW - COLUMN) < 6)),  # a missing shadow
    ],
)
def test_a_wrong_cache_is_corrected_and_more_samples_help(cached, truth):
    errors = [np.mean((corrected(cached, truth, x) - truth) ** 2) for x in (0.4, 0.1, 0.025)]
    assert errors[0] < 0.4 * np.mean((cached - truth) ** 2)
    assert errors[2] < 0.6 * errors[1] < 0.36 * errors[0]


def test_a_soft_cache_regains_a_third_of_its_missing_contrast_from_noisy_checks():
    pattern = np.sin(COLUMN) * np.sin(ROW)
    result = corrected(1 + 0.2 * pattern, 1 + 0.4 * pattern, 0.3)
    assert np.polyfit(pattern, result, 1)[0] > 0.2 + 0.2 / 3


@pytest.mark.parametrize("slope", [0, 0.2, 0.3, 0.7])
def test_a_thin_line_is_smoothed_along_itself_at_any_slope(slope):
    line = np.abs(ROW - slope * COLUMN - 10) < 1
    stops = EdgeStops.of(GBuffer(grey(line), grey(1).x), grey(0).x)
    pyramid = Pyramid(Raster.of(SIDE, SIDE), stops, grey(1), [Estimate(grey(line), grey(1).x)])
    list(pyramid.bands(4))
    (coarse,) = pyramid.remainders()
    assert np.mean(np.array(coarse.mean.x)[line]) > 0.9


def test_a_firefly_in_two_terms_leaves_no_halo():
    def firefly(size):
        values = size * (ROW == 40) * (COLUMN == 40)
        return Estimate(grey(values), 3 * grey(values).x ** 2)

    nothing, layer = firefly(0.0), Moments(grey(1), grey(0).x, grey(1))
    guide = EdgeStops.of(GBuffer(grey(0), grey(1).x), grey(0).x)
    terms = nothing, firefly(100.0) + firefly(80.0)
    fine, _ = correct(Raster.of(SIDE, SIDE), layer, terms, guide, 0.1)
    assert np.abs(fine.x).max() < 0.05


@pytest.mark.trains
@poor_cache
@pytest.mark.parametrize("max_depth", [-1, 6])
def test_two_rounds_of_checks_give_the_light_of_path_from_a_poor_cache(monkeypatch, max_depth):
    monkeypatch.setattr(rounds, "FILM_TWO_ROUNDS_FROM", 0)
    description = glossy_room()
    description["sensor"]["film"] = film(64)
    scene = mi.load_dict(description)
    cache, truth = train(scene, 3), traced_by("path", scene, 1024, max_depth)
    assert render(scene, cache, 16, "lhs").mean() != pytest.approx(truth.mean(), rel=0.1)
    integrator = NeuralRadiosityIntegrator(cache, max_depth=max_depth)
    assert_agrees(np.array(integrator.render(scene, spp=256)), truth, 0.05)


@pytest.mark.trains
@poor_cache
def test_four_times_the_samples_leave_far_less_error_even_from_a_poor_cache():
    description = glossy_room()
    description["sensor"]["film"] = film(64)
    scene = mi.load_dict(description)
    cache, truth = train(scene, 20), [path_traced(scene, 1024, seed=seed) for seed in (1, 2)]
    errors = [image_errors(render(scene, cache, n), truth)["relmse"] for n in (16, 64, 256, 1024)]
    assert max(np.divide(errors[1:], errors[:-1])) < 0.6


@pytest.mark.trains
@poor_cache
@pytest.mark.parametrize(
    ("albedo", "guiding", "noise"), [(0.6, True, 0.01), (0.9, True, 0.05), (0.9, False, 0.01)]
)
def test_the_error_of_later_bounces_is_corrected_and_a_poor_cache_is_reported(
    albedo, guiding, noise
):
    """Over dozens of bounces, the weights of an untrained guide have a heavy tail."""
    scene, truth = mi.load_dict(furnace(albedo)), 1 / (1 - albedo)
    cache = train(scene, 1, guiding=guiding)
    assert render(scene, cache, 16, "rhs").mean() < 0.9 * truth
    assert render(scene, cache, 1024).mean() == pytest.approx(truth, rel=noise)
    with pytest.warns(NeuralRadiosityWarning, match="off by .* in parts of this view"):
        render(scene, cache, 16)


@pytest.mark.trains
@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.slow
def test_a_hut_is_right_from_within_though_no_sensor_was_inside(outside):
    boxes = [((0, y, 0), (2, 0.05, 2)) for y in (0, 2.4)]
    boxes += [((x, 1.2, 0), (0.05, 1.2, 2)) for x in (-2, 2)] + [((0, 1.2, -2), (2, 1.2, 0.05))]
    boxes += [((x, 1.2, 2), (0.75, 1.2, 0.05)) for x in (-1.25, 1.25)]  # beside the door
    boxes += [((-0.8, 0.7, -1), (0.6, 0.03, 0.4)), ((0, -0.1, 0), (40, 0.05, 40))]
    parts = {
        f"box{index}": {"type": "cube", "to_world": place(*box), "bsdf": diffuse(0.7)}
        for index, box in enumerate(boxes)
    }
    parts |= {"sensor": camera((6, 3, 7), (0, 1, 0))} if outside else {}
    scene = mi.load_dict({"type": "scene", "sky": {"type": "constant"}} | parts)
    inside = mi.load_dict(camera((1.5, 1.5, 1.2), (-1, 0.7, -1), film=film(48)))
    assert_agrees(render(scene, train(scene), sensor=inside), path_traced(scene, sensor=inside))


@pytest.mark.trains
@pytest.mark.slow
def test_a_room_of_many_lamps_is_not_darkened_by_its_rare_bright_samples():
    """One lamp of 60 lights the room, so nearly all samples find less than the cache holds."""
    lamp = {"type": "rectangle", "emitter": area(800)}
    parts = room(lamp=lamp | {"to_world": place((0.5, 2.8, 1), 0.07, ((1, 0, 0), 90))})
    for i in range(59):
        parts[f"far{i}"] = lamp | {"to_world": place((i, -50, 0), 0.07, ((1, 0, 0), 90))}
    parts["sensor"]["film"] = film(96)
    scene = mi.load_dict(parts)
    cache = train(scene, 300, guiding=False)
    truth = path_traced(scene, 256)
    assert render(scene, cache, 16).mean() == pytest.approx(truth.mean(), rel=0.03)
    assert_agrees(render(scene, cache, 64), truth, 0.1)


def test_caustics_are_neither_removed_nor_doubled(monkeypatch):
    scene = mi.load_dict(lit_through_glass())
    cache = DATA / "format-4.npz"
    image = render(scene, cache, 256)
    monkeypatch.setitem(MODES, "auto", replace(MODES["auto"], checked=False))
    assert_agrees(image, render(scene, cache, 256), 0.05)


@pytest.mark.trains
@poor_cache
def test_more_samples_sharpen_a_caustic_in_close_up():
    marble = {"type": "sphere", "center": (0, 0.075, 0), "radius": 0.05}
    description = room(
        lamp={"type": "point", "position": (0, 3, 0), "intensity": rgb(9)},
        ball=marble | {"bsdf": {"type": "dielectric"}},
    )
    scene = mi.load_dict(description)
    close = mi.load_dict(camera((0, 0.02, 0.03), (0, 0, 0), fov=40, near_clip=1e-3))
    cache = train(scene, 20)
    truth = traced_by("ptracer", scene, 2**15, sensor=close)
    errors = [
        np.square(render(scene, cache, spp, sensor=close) - truth).mean() for spp in (16, 2048)
    ]
    assert errors[1] < 0.3 * errors[0]


def dark_room(**others):
    """The camera's room gets its light through a gap, and has a thousandth of the other's."""
    walls = {"type": "cube", "flip_normals": True, "to_world": place(scale=(2, 1, 1))}
    screen = {"type": "cube", "to_world": place((0, 0.03, 0), (0.03, 1, 1.01))}
    lamp = {"type": "rectangle", "to_world": place((-1, 0.99, 0), 0.3, ((1, 0, 0), 90))}
    return {
        "type": "scene",
        "walls": walls | {"bsdf": diffuse(0.6)},
        "screen": screen,
        "lamp": lamp | {"emitter": area(20)},
        **others,
    }


@pytest.mark.trains
def test_a_room_far_darker_than_its_neighbour_has_its_light_even_uncorrected():
    scene = mi.load_dict(dark_room(sensor=camera((0.2, 0.3, 0.8), (2, 0, -0.5), fov=70)))
    cache = train(scene, 400)
    truth = path_traced(scene, 2048).mean()
    for spp in (2, 4):
        assert render(scene, cache, spp).mean() == pytest.approx(truth, rel=0.1)


def test_glitter_keeps_its_light_at_four_samples(never_pays):
    flakes = np.float32(np.random.default_rng(0).random((512, 512, 1)) < 0.003)
    weight = {"type": "bitmap", "data": mi.TensorXf(flakes), "raw": True, "filter_type": "nearest"}
    metal = {"type": "roughconductor", "alpha": 0.07}
    cloth = {"type": "blendbsdf", "weight": weight, "a": diffuse(0.1), "b": metal}
    scene = mi.load_dict({
        "type": "scene",
        "sensor": camera((0, 0, 10), (0, 0, 0), fov=10, film=film(64)),
        "lamp": {"type": "sphere", "center": (0, 0.5, 11), "radius": 0.1, "emitter": area(1e4)},
        "cloth": {"type": "rectangle", "bsdf": cloth},
    })  # fmt: skip
    integrator = NeuralRadiosityIntegrator()
    frames = [integrator.render(scene, seed=seed, spp=4) for seed in range(32)]
    assert np.mean(frames) == pytest.approx(path_traced(scene).mean(), rel=0.02)


def test_a_smooth_reflection_of_a_window_has_no_specks(never_pays):
    varnish = {"type": "roughplastic", "alpha": 0.1, "distribution": "ggx"}
    sky = np.full((32, 64, 3), 0.1, np.float32)
    sky[8:14, :6] = 10
    sensor = camera((0.1, 0.5, 1.1), (0, 0, 0), fov=12, film=film(96, rfilter={"type": "tent"}))
    description = room(lamp={"type": "envmap", "bitmap": mi.Bitmap(sky)}, sensor=sensor)
    description |= {"floor": description["floor"] | {"bsdf": varnish}}
    del description["ball"], description["wall"]
    scene = mi.load_dict(description)
    for spp in (16, 64):
        image = render(scene, None, spp).mean(axis=2)
        windows = np.lib.stride_tricks.sliding_window_view(image, (7, 7))
        assert np.abs(image[3:-3, 3:-3] / np.median(windows, axis=(2, 3)) - 1).max() < 0.1


def _contrast_kept(scene, integrator, spp, window):
    def detail(image):
        part = np.array(image)[window].mean(axis=2)
        return part - part.mean()

    a, b = (detail(path_traced(scene, 256, seed=seed)) for seed in (1, 2))
    return (detail(integrator.render(scene, spp=spp)) * (a + b)).sum() / (2 * a * b).sum()


def _print(cells):
    squares = np.random.default_rng(0).random((cells, cells)) > 0.3
    bitmap = mi.Bitmap(np.float32(np.kron(0.05 + 0.8 * squares, np.ones((8, 8)))))
    return {"type": "bitmap", "bitmap": bitmap, "raw": True}


@pytest.mark.trains
@pytest.mark.slow
def test_projected_print_keeps_its_contrast():
    view = mi.ScalarTransform4f().look_at((0, 1.6, 3), (0, 1.6, 0), (0, 1, 0))
    slide = {"type": "projector", "fov": 30, "scale": 20.0, "irradiance": _print(32)}
    sensor = camera((0, 1.6, 3.2), (0, 1.6, 0), film=film(96))
    scene = mi.load_dict(room(sensor=sensor, projector=slide | {"to_world": view}))
    integrator = NeuralRadiosityIntegrator(train(scene, 100))
    assert _contrast_kept(scene, integrator, 16, np.s_[24:72, 24:72]) > 0.9


@pytest.mark.trains
@pytest.mark.slow
def test_print_behind_frosted_glass_keeps_its_contrast():
    pane = {"type": "cube", "to_world": place((0, 1.6, -0.9), (1.5, 1.5, 0.01))}
    parts = room(sensor=camera((0, 1.6, 1), (0, 1.6, 0), film=film(96)), ball=None)
    parts["pane"] = pane | {"bsdf": {"type": "roughdielectric", "alpha": 0.02}}
    parts["wall"]["bsdf"] = {"type": "diffuse", "reflectance": _print(96)}
    scene = mi.load_dict(parts)
    integrator = NeuralRadiosityIntegrator(train(scene, 100))
    assert _contrast_kept(scene, integrator, 16, np.s_[24:72, 24:72]) > 0.8
    assert _contrast_kept(scene, integrator, 64, np.s_[24:72, 24:72]) > 0.9


@pytest.mark.trains
@pytest.mark.parametrize("kind", ["dielectric", "thindielectric"])
def test_both_lobes_of_glass_are_followed(kind):
    """A pane before a black wall reflects the sky. Chosen at random, most samples would not."""
    pane = {"type": "rectangle", "to_world": place((0, 0, 1), 9), "bsdf": {"type": kind}}
    wall = {"type": "rectangle", "to_world": place((0, 0, 0), 99), "bsdf": diffuse(0)}
    sky = {"type": "constant", "radiance": rgb(1)}
    sensor = camera((0, 0, 3), (0, 0, 0))
    scene = mi.load_dict({"type": "scene", "pane": pane, "wall": wall, "sky": sky, "eye": sensor})
    image, truth = render(scene, train(scene, 3), 1), traced_by("path", scene, 1024)
    assert image.mean() == pytest.approx(truth.mean(), rel=0.02)
    assert image.std() < 0.05 * image.mean()
