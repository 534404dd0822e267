import dataclasses

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    MASK,
    QUICK,
    assert_agrees,
    bumpy,
    camera,
    diffuse,
    film,
    first_quick,
    furnace,
    path_traced,
    place,
    render,
    room,
    train,
    under_a_sheet,
)
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.mixture import LOBES, OUTPUTS_PER_LOBE, Mixture
from neural_radiosity.train import Trainer
from neural_radiosity.transport.bounce import emitted
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.representation import Representation
from neural_radiosity.transport.rhs import Vertices, sample_rhs
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.scatter import Guide, Scatterer
from neural_radiosity.transport.sharp_part import lobe_threshold

COATED = {"type": "roughplastic", "alpha": 0.1}


def grouped(seed, lanes, count):
    return Samples.grouped(dr.opaque(mi.UInt32, seed), dr.arange(mi.UInt32, lanes), count)


@given(st.integers(0, 2**32 - 1), st.integers(0, 6))
def test_a_group_has_one_sample_in_each_elementary_interval(seed, bits):
    x, y = np.array(grouped(seed, 64, 64).square(3))
    cells = np.floor(x * 2**bits) * 64 + np.floor(y * 2 ** (6 - bits))
    assert len(set(cells)) == 64


@pytest.mark.parametrize("ordered", [False, True])
def test_each_lane_is_uniform_and_its_dimensions_are_independent(ordered):
    samples = grouped(1, 7 * 2**15, 7)
    numbers = [*samples.square(0, ordered), samples.line(1), samples.fork(0).line(1)]
    third_members = np.array(numbers)[:, 2::7]
    counts = np.histogramdd(third_members.T, bins=4, range=[(0, 1)] * 4)[0]
    chi_square = np.square(counts - counts.mean()).sum() / counts.mean()
    assert 170 < chi_square < 340  # 255 degrees of freedom


@pytest.mark.trains
def test_furnace(uncorrected):
    albedo = 0.9
    scene = mi.load_dict(furnace(albedo))
    cache = train(scene, steps=600)
    for mode in ("auto", "lhs", "rhs"):
        assert np.allclose(render(scene, cache, mode=mode), 1 / (1 - albedo), rtol=0.02)


def floor_point(scene, count):
    origin = mi.Point3f(dr.zeros(mi.Float, count) - 1.5, 1.5, 0)
    si = scene.ray_intersect(mi.Ray3f(origin, dr.normalize(mi.Vector3f(0.4, -1.5, 0.4))))
    dr.eval(si)
    return si


def mean(values):
    return np.array(values, np.float64).mean(axis=-1)


@pytest.mark.parametrize("material", [diffuse(0.7), COATED, {"type": "plastic"}])
def test_guided_rhs_has_the_mean_of_the_unguided_one(material):
    description = room()
    description["floor"]["bsdf"] = material
    scene = mi.load_dict(description)
    si, samples = floor_point(scene, 2**18), grouped(0, 2**18, 8)
    outputs = 2 * np.random.default_rng(0).normal(size=LOBES * OUTPUTS_PER_LOBE)
    guide = Mixture.from_outputs([mi.Float(value) for value in outputs.tolist()])
    means = []
    for each in (None, Guide(guide, mi.Float(0.7))):
        vertices, lane = Vertices(si, vacuum(), mi.Bool(True), each), dr.arange(mi.UInt32, 2**18)
        rhs = sample_rhs(SceneContext(scene), vertices, lane, samples)
        value = rhs.value(rhs.incident.query.albedo * (1 + rhs.incident.query.position.y))
        dr.eval(value)
        means.append([mean(value.smooth), mean(value.sharp)])
    assert np.allclose(*means, rtol=0.02, atol=1e-4)


PANE = {"type": "thindielectric"}
SHEETS = {
    "half bumpy": {"type": "blendbsdf", "weight": 0.5, "a": bumpy(MASK), "b": MASK},
    "blend": {"type": "blendbsdf", "weight": 0.4, "a": {"type": "null"}, "b": diffuse(0.5)},
    "masked pane": MASK | {"bsdf": PANE},
    "bumpy mask": bumpy(MASK),
    "bumpy pane": bumpy(PANE),
    "masked bumpy pane": MASK | {"bsdf": bumpy(PANE)},
}


@pytest.mark.parametrize("sheet", first_quick(SHEETS))
def test_light_through_a_sheet_equals_that_of_path(sheet, never_pays):
    scene = mi.load_dict(under_a_sheet(SHEETS[sheet]))
    assert_agrees(render(scene, None, 2048, "unbiased"), path_traced(scene, 4096), 0.05)


@pytest.mark.trains
def test_taking_the_null_lobe_for_certain_equals_sampling_it(monkeypatch):
    sheet = {"type": "rectangle", "to_world": place((0, 1, 1), 3), "bsdf": MASK}
    sensor = camera(film=film(pixel_format="rgba"))
    scene = mi.load_dict(room(sheet=sheet, sensor=sensor))
    cache = train(scene, steps=30)

    def frames():
        return np.array([render(scene, cache, 256, "lhs", seed=seed) for seed in range(2)])

    certain = frames()
    monkeypatch.setattr(Scatterer, "only_null_lobe", lambda self: mi.Bool(False))
    sampled = frames()
    assert_agrees(certain.mean(axis=0), sampled.mean(axis=0), 0.005)
    assert 0 < np.median(certain.std(axis=0)[..., 0]) < np.median(sampled.std(axis=0)[..., 0])


@pytest.mark.parametrize("options", [{}, {"sharp_light_pdf": 3.0}, {"wide_lobe_factor": 2.0}])
def test_sampling_only_the_sharp_part_gives_the_sharp_part(options):
    description = room()
    description["floor"]["bsdf"] = COATED | {"alpha": 0.4}
    scene = mi.load_dict(description)
    si, samples = floor_point(scene, 2**18), grouped(0, 2**18, 64)
    context, means = (
        SceneContext(scene, Representation(Architecture(sharp_lobe_pdf=0.05, **options))),
        [],
    )
    for sharp_only in (False, True):
        scatterer, active = Scatterer(context, si, None, sharp_only), mi.Bool(True)
        direct = scatterer.direct_light(samples.square(0), active)
        bounce = scatterer.bounce(samples.line(1), samples.square(2), active)
        found = emitted(context, scene.ray_intersect(bounce.ray), bounce)
        means.append(mean(direct.sharp + bounce.sharp_weight * found))
    assert means[0].min() > 1e-3
    assert np.allclose(*means, rtol=0.02)


@pytest.mark.parametrize("mode", ["auto", "lhs", "rhs", "unbiased"])
def test_modes_agree_with_path(room_scene, room_cache, mode):
    assert_agrees(render(room_scene, room_cache, mode=mode), path_traced(room_scene), 0.05)


@pytest.mark.trains
@pytest.mark.parametrize("wrongness", [6.0, 0.0])
def test_unbiased_mode_converges_whatever_the_cache_holds(wrongness):
    scene = mi.load_dict(furnace(0.7))
    cache = Trainer(scene, steps=1000, **QUICK)
    for _ in range(10):
        cache.step()
    cache = cache.cache
    unit = dr.opaque(mi.Float, cache.solution.unit[0] * wrongness)
    cache.solution = dataclasses.replace(cache.solution, unit=unit)
    assert render(scene, cache, mode="lhs").mean() != pytest.approx(1 / 0.3, rel=0.1)
    assert render(scene, cache, 4096, "unbiased").mean() == pytest.approx(1 / 0.3, rel=0.02)


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
@pytest.mark.slow
def test_unbiased_mode_follows_glass_and_plastic_with_a_barely_trained_cache():
    description = room()
    description["ball"]["bsdf"] = {"type": "dielectric"}
    description["floor"]["bsdf"] = {"type": "plastic"}
    description["wall"]["bsdf"] = COATED
    scene = mi.load_dict(description)
    image = render(scene, train(scene, steps=10), 2048, "unbiased")
    assert_agrees(image, path_traced(scene, 8192), 0.03)


@pytest.mark.trains
@pytest.mark.slow
def test_reflections_stay_sharp_at_roughness_one_hundredth():
    description = room(lamp=None, sky={"type": "constant"})
    description["floor"]["bsdf"] = {"type": "roughconductor", "alpha": 0.01}
    scene = mi.load_dict(description)
    cache = train(scene)
    for origin in ((0, 1.6, 3.2), (-2, 0.6, 1.5)):
        sensor = mi.load_dict(camera(origin, (0, 0, 0)))
        truth = path_traced(scene, 2048, sensor=sensor)
        error = np.square(render(scene, cache, 256, sensor=sensor) - truth) / (truth**2 + 0.01)
        assert error.mean() < 0.002


@pytest.mark.parametrize(
    ("material", "factor"),
    [
        ({"type": "roughconductor", "alpha": 0.2}, 1),
        ({"type": "roughplastic", "alpha": 0.15, "distribution": "ggx"}, 24),
        ({"type": "roughconductor", "alpha": 0.01}, 1),
        ({"type": "roughplastic", "alpha": 0.05}, 1),
        ({"type": "roughdielectric", "alpha": 0.05}, 1),
        ({"type": "principled", "roughness": 0.1}, 1),
        ({"type": "principled", "roughness": 0.1, "metallic": 1.0}, 1),
        ({"type": "principled", "roughness": 0.6}, 24),
    ],
)
def test_only_rough_coats_move_into_the_cache(material, factor):
    scene = mi.load_dict({"type": "scene", "floor": {"type": "rectangle", "bsdf": material}})
    origin = mi.Point3f(mi.Float(0, 0.5, 1, 2), 0, 1)
    si = scene.ray_intersect(mi.Ray3f(origin, dr.normalize(-mi.Vector3f(origin))))
    threshold = lobe_threshold(
        SceneContext(scene, Representation(Architecture(sharp_lobe_pdf=0.5, wide_lobe_factor=24))),
        si,
    )
    assert np.allclose(threshold, 0.5 * factor)


@pytest.mark.trains
@pytest.mark.parametrize(
    "material",
    [
        {"type": "principled", "base_color": 1.0, "roughness": 0.05, "spec_trans": 1.0},
        {"type": "blendbsdf", "weight": 0.9, "a": diffuse(0.5), "b": {"type": "dielectric"}},
    ],
    ids=lambda material: material["type"],
)
@pytest.mark.slow
def test_unbiased_mode_is_no_noisier_than_twice_path(material):
    description = room(lamp=None, wall=None, sky={"type": "constant"})
    description["ball"]["bsdf"] = material
    description["sensor"] = camera(target=(0, 0.5, 0), fov=12)
    scene = mi.load_dict(description)
    cache = train(scene, 200)
    ours = [render(scene, cache, mode="unbiased", seed=seed) for seed in range(4)]
    theirs = [path_traced(scene, 64, seed=seed) for seed in range(4)]
    assert np.var(ours, axis=0).mean() < 2 * np.var(theirs, axis=0).mean()
