"""``RenderingEquation`` with a network that the user wrote."""

import runpy
import sys
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    assert_agrees,
    first_quick,
    furnace,
    glossy_room,
    lit_through_glass,
    path_traced,
    render,
    room,
)

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityIntegrator
from neural_radiosity.train import RenderingEquation, Trainer, image_errors

pytestmark = pytest.mark.filterwarnings("ignore:The cache")


def test_both_sides_and_their_gradients_are_the_closed_form():
    """With a constant L in a glowing sphere, the right-hand side is albedo (E + L)."""
    equation, level = RenderingEquation(mi.load_dict(furnace(0.5))), mi.Float(3)
    dr.enable_grad(level)
    points, network = equation.sample_points(256, seed=0), lambda si: mi.Spectrum(level)
    assert dr.max(equation.lhs(network, points).x)[0] == 3
    # Sums, since a few points lie on the black outside.
    lit, dark = (
        dr.sum(equation.rhs(x, points, samples=16).x) for x in (network, lambda si: mi.Spectrum(0))
    )
    dr.backward(lit)
    assert (lit[0] / dark[0], level.grad[0] / dark[0]) == pytest.approx((4, 1), rel=0.02)


def test_a_render_shows_the_network_as_it_is_now_and_sees_whole_records():
    scene, level = mi.load_dict(furnace(0.5)), dr.opaque(mi.Float, 1)
    cache = RenderingEquation(scene).cache(
        lambda si: level * si.bsdf().eval_diffuse_reflectance(si) * si.uv.x
    )
    integrator = NeuralRadiosityIntegrator(cache, mode="lhs")
    first = np.array(mi.render(scene, integrator=integrator, spp=4)) - 1
    level[0] = 3
    assert first.std() > 0.01
    assert np.allclose(
        np.array(mi.render(scene, integrator=integrator, spp=4)) - 1, 3 * first, atol=1e-4
    )


@pytest.mark.parametrize("mode", ["auto", "unbiased"])
@pytest.mark.parametrize("description", first_quick([room, glossy_room]))
def test_modes_that_converge_do_so_from_any_network(mode, description):
    scene = mi.load_dict(description())
    cache = RenderingEquation(scene).cache(lambda si: mi.Spectrum(0.5))
    assert_agrees(render(scene, cache, 256, mode), path_traced(scene, 1024))


def test_photons_carry_the_caustics_that_a_network_does_not_hold():
    scene = mi.load_dict(lit_through_glass())
    cache = RenderingEquation(scene).cache(lambda si: mi.Spectrum(0))
    x = dr.linspace(mi.Float, -0.5, 0, 32)
    floor = scene.ray_intersect(mi.Ray3f(mi.Point3f(x, 1e-3, x * 5 / 6), mi.Vector3f(0, -1, 0)))
    assert dr.max(cache.bind(scene).radiance(floor).x)[0] > 0.5


def test_what_needs_our_network_is_refused(room_scene, tmp_path):
    equation = RenderingEquation(room_scene)
    cache = equation.cache(lambda si: mi.Spectrum(1))
    with pytest.raises(NeuralRadiosityError, match="Save its weights yourself"):
        cache.save(tmp_path / "own.npz")
    with pytest.raises(NeuralRadiosityError, match="your own loop"):
        Trainer(room_scene, start_from=cache)
    with pytest.raises(NeuralRadiosityError, match=r"must return a mi\.Spectrum, not a NoneType"):
        equation.lhs(lambda si: None, equation.sample_points(8, seed=0))


def test_image_errors_are_their_formulas():
    image, truth = np.full((2, 2, 3), 1.5), np.ones((2, 2, 3))
    expected = {"mse": 0.25, "mape": 0.5 / 1.01, "relmse": 0.25 / 1.01, "brightness": 1}
    assert image_errors(mi.TensorXf(image), truth) == pytest.approx(expected)
    assert image_errors(truth, [truth + 0.1, truth - 0.1])["mse"] == pytest.approx(-0.01)
    with pytest.raises(NeuralRadiosityError, match="shape"):
        image_errors(image, truth[:1])


@pytest.mark.trains
def test_the_example_network_learns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["own_network.py", "48"])
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_network.py"))
    assert names["own_errors"][48] < 0.7 * names["own_errors"][12]
    assert max(names["our_errors"][48], names["own_errors"][48]) < 0.1
    assert Path("own-network.png").exists()
