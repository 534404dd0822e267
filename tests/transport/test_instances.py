"""Our records of instances, against Mitsuba's."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import assert_agrees, place, room, traced_by

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.representation import Representation


def scattered(count):
    """Stretched, turned and mirrored instances of two groups, in the room."""
    rng = np.random.default_rng(0)
    lid = {"type": "disk", "to_world": place((0, 0, 1.5))}
    description = room(
        boxes={"type": "shapegroup", "box": {"type": "cube"}, "lid": lid},
        balls={"type": "shapegroup", "ball": {"type": "sphere"}},
    )
    for index in range(count):
        scale = rng.uniform(0.1, 0.3, 3) * rng.choice([-1, 1], 3)
        pose = place(rng.uniform(0, 1.2, 3).tolist(), scale.tolist(), ((0.6, 0.8, 0), 40 * index))
        group = {"type": "ref", "id": ("boxes", "balls")[index % 2]}
        description[f"copy{index}"] = {"type": "instance", "of": group, "to_world": pose}
    return mi.load_dict(description)


def hits_in(scene):
    square = mi.Point2f(np.random.default_rng(0).random((2, 4096), np.float32))
    ray, _ = scene.sensors()[0].sample_ray(0.0, 0.5, square, 0.5)
    hit = scene.ray_intersect_preliminary(ray)
    dr.eval(ray, hit)
    return SceneContext.of(SceneSnapshot(scene), Representation()), ray, hit


def test_records_equal_those_of_mitsuba():
    context, ray, hit = hits_in(scattered(8))
    assert context.instances is not None
    ours, theirs = context.surface(ray, hit), hit.compute_surface_interaction(ray)
    dr.eval(ours, theirs)
    valid = np.array(theirs.is_valid())
    assert 0.05 < np.mean(np.array(theirs.instance != None)) < 0.5  # noqa: E711
    assert dr.all((ours.shape == theirs.shape) & (ours.instance == theirs.instance))
    assert np.array_equal(ours.is_valid(), valid)
    for name in ("t", "p", "n", "uv", "wi", "dp_du", "dp_dv", "prim_index"):
        found, expected = (np.array(getattr(si, name))[..., valid] for si in (ours, theirs))
        assert found == pytest.approx(expected, abs=2e-3), name


def test_the_kernel_hardly_grows_with_their_number():
    def size(count):
        context, ray, hit = hits_in(scattered(count))
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
            dr.kernel_history()
            dr.eval(context.surface(ray, hit))
            return max(len(each["ir"].getvalue()) for each in dr.kernel_history() if "ir" in each)

    assert size(2) * 1.2 > size(40)


def test_a_moved_instance_is_shown_in_its_new_place(never_pays):
    scene = scattered(2)
    integrator = NeuralRadiosityIntegrator(max_depth=3)
    before = np.array(mi.render(scene, integrator=integrator, spp=2))
    mi.traverse(scene).update({"copy0.to_world": place((-0.7, 0.4, 1), 0.35)})
    image = np.array(mi.render(scene, integrator=integrator, spp=256))
    assert image.mean() != pytest.approx(before.mean(), rel=0.02)
    assert_agrees(image, traced_by("path", scene, 512, max_depth=3), 0.03)
