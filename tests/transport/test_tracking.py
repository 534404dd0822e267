"""Crossing a medium, against closed forms."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import place, rgb

from neural_radiosity import NeuralRadiosityWarning
from neural_radiosity.scenes.media import warn_about_media
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.features import SceneFeatures
from neural_radiosity.transport.media.collisions import interaction, sample_distance, transmittance
from neural_radiosity.transport.representation import Representation
from neural_radiosity.transport.samples import Samples

MEDIA = SceneFeatures(media=True, scattering_media=True)


def in_a_box(medium, **others):
    box = {"type": "cube", "to_world": place(scale=4), "bsdf": {"type": "null"}, "interior": medium}
    scene = mi.load_dict({"type": "scene", "box": box, **others})
    context = SceneContext(scene, Representation(features=MEDIA))
    context.update(SceneSnapshot(scene))
    (box,) = (shape for shape in scene.shapes() if shape.is_medium_transition())
    return context, mi.MediumPtr(box.interior_medium())


def volume(values, **others):
    return {"type": "gridvolume", "data": mi.TensorXf(np.float32(values)), **others}


def crossing(context, medium, origin=(0.5, 0.5, 0), direction=(0, 0, 1), length=1.0, count=2**16):
    """The mean transmittance, and the mean weights of collisions and of passing."""
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, count))
    ray, hit = (
        mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction)),
        dr.zeros(mi.PreliminaryIntersection3f),
    )
    hit.t = length
    end, weight = sample_distance(context, medium, ray, hit, samples)
    passed = transmittance(context, medium, ray, hit.t, samples.lane_key())
    dr.eval(results := (passed, weight & (end.t < length), weight & (end.t >= length)))
    return [np.array(each).mean(axis=-1) for each in results]


@pytest.mark.parametrize("filter_type", ["nearest", "trilinear"])
@pytest.mark.parametrize("filled", [1, 6, 64])
def test_thin_sheets_and_even_smoke_follow_beer_s_law(filter_type, filled):
    density = np.zeros((64, 2, 2, 1))
    density[np.random.default_rng(0).permutation(64)[:filled]] = 1.5 * 64 / filled
    smoke = {"type": "heterogeneous", "albedo": rgb(0.2, 0.6, 1)}
    passed, scattered, through = crossing(
        *in_a_box(smoke | {"sigma_t": volume(density, filter_type=filter_type)})
    )
    assert passed == pytest.approx(np.exp(-1.5), rel=0.03)
    assert through == pytest.approx(np.exp(-1.5), rel=0.03)
    assert scattered == pytest.approx(np.multiply((0.2, 0.6, 1), 1 - np.exp(-1.5)), rel=0.03)


def test_dense_smoke_passes_its_little_light():
    smoke = {"type": "heterogeneous", "sigma_t": volume(np.full((2, 2, 2, 1), 11.0))}
    passed, *_ = crossing(*in_a_box(smoke), count=2**18)
    assert passed == pytest.approx(np.exp(-11), rel=0.1)


def test_a_homogeneous_medium_scatters_with_the_albedo_of_each_place():
    colours = np.zeros((2, 2, 2, 3))
    colours[0], colours[1] = (0.9, 0, 0.2), (0, 0.9, 0.2)
    fog = {"type": "homogeneous", "sigma_t": 2.0, "albedo": volume(colours, filter_type="nearest")}
    passed, scattered, _ = crossing(*in_a_box(fog))
    assert passed == pytest.approx(np.exp(-2), rel=1e-3)
    near, far = 1 - np.exp(-1), np.exp(-1) - np.exp(-2)
    assert scattered == pytest.approx(near * colours[0, 0, 0] + far * colours[1, 0, 0], rel=0.02)


def test_a_homogeneous_medium_whose_density_varies_gets_a_warning():
    context, _ = in_a_box({"type": "homogeneous", "sigma_t": volume(np.ones((2, 2, 2, 1)))})
    with pytest.warns(NeuralRadiosityWarning, match="Make the medium 'heterogeneous'"):
        warn_about_media(SceneSnapshot(context.scene).graph)


@pytest.mark.parametrize("distance", [6.0, 1e6])
@pytest.mark.parametrize("peak", [1.0, 1e9])
def test_a_ray_ends_however_short_its_steps_are(distance, peak):
    density = np.zeros((8, 8, 8, 1))
    density[4, 4, 4] = peak
    smoke = in_a_box({"type": "heterogeneous", "sigma_t": volume(density)})
    corner = mi.Point3f(1, 0.1, 1) - mi.Point3f(dr.linspace(mi.Float, 0, 2e-5, 64), 0, 0)
    direction = dr.normalize(mi.Vector3f(1, 0, -1))
    passed, *_ = crossing(*smoke, corner - distance * direction, direction, 2 * distance, 64)
    assert passed == pytest.approx(1)


def test_the_hit_of_an_instance_is_no_collision():
    group = {"type": "shapegroup", "ball": {"type": "sphere"}}
    copy = {"type": "instance", "group": {"type": "ref", "id": "group"}}
    context, _ = in_a_box({"type": "homogeneous"}, group=group, copy=copy)
    ray = mi.Ray3f(mi.Point3f(0, 0, 3), mi.Vector3f(0, 0, -1))
    si = interaction(context, ray, context.scene.ray_intersect_preliminary(ray))
    assert np.ravel(si.n) == pytest.approx([0, 0, 1], abs=1e-5)
