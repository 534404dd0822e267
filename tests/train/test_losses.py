"""The estimators' gradients against the paper's formulas and against finite differences."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import QUICK, furnace
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.networks import Parts
from neural_radiosity.train import RenderingEquation, losses
from neural_radiosity.train.aids import loss_by_part
from neural_radiosity.train.equation import Estimator, estimate_rhs, radiance_reader
from neural_radiosity.train.settings import Settings

seeds = st.integers(0, 2**32 - 1)


def sides(seed):
    return np.random.default_rng(seed).uniform(0, 4, (3, 3, 16)).astype(np.float32)


def gradients(loss, *values, **options):
    inputs = [mi.Spectrum(value) for value in values]
    dr.enable_grad(inputs)
    dr.backward(loss(*inputs, **options))
    return np.array([np.array(dr.grad(x)) for x in inputs])


@given(seeds)
def test_semi_and_full_gradient_are_equations_8_and_6(seed):
    lhs, rhs, _ = sides(seed)
    pull = 2 * (lhs - rhs) / (np.square(lhs).sum(axis=0) + losses.EPSILON)
    assert np.allclose(gradients(losses.semi_gradient, lhs, rhs), [pull, 0 * pull], atol=1e-5)
    assert np.allclose(gradients(losses.full_gradient, lhs, rhs), [pull, -pull], atol=1e-5)


@given(seeds)
def test_weighted_dual_buffer_runs_from_the_semi_gradient_to_the_dual_buffer(seed):
    lhs, x, y = sides(seed)
    at_zero, at_one = (gradients(losses.weighted_dual_buffer, lhs, x, y, weight=w) for w in (0, 1))
    assert np.allclose(at_zero[0], gradients(losses.semi_gradient, lhs, (x + y) / 2)[0], atol=1e-5)
    assert not at_zero[1:].any()
    assert np.allclose(at_one, gradients(losses.dual_buffer, lhs, x, y), atol=1e-5)


@pytest.mark.parametrize("name", ["rmse", "huber", "mae"])
def test_other_norms(name):
    lhs, rhs, _ = sides(0)
    rhs = 3 * rhs
    scale = np.sqrt(np.square(lhs).sum(axis=0) + losses.EPSILON)
    error = (lhs - rhs) / scale
    slope = {
        "rmse": error / np.linalg.norm(error, axis=0),
        "huber": np.clip(error, -1, 1),
        "mae": np.sign(error),
    }[name] / scale
    for loss, rhs_share in ((losses.semi_gradient, 0), (losses.full_gradient, -1)):
        found = gradients(loss, lhs, rhs, norm=losses.NORMS[name])
        assert np.allclose(found, [slope, rhs_share * slope], atol=1e-5)


def test_dual_buffer_is_unbiased_and_the_baseline_is_not():
    """L = t and <R> = 1 + t u, with u uniform in [0, 1]: the true residual is t / 2 - 1."""
    t, count = 3.0, 2**20
    rng = np.random.default_rng(0)

    def mean_gradient(loss, buffers):
        theta = dr.full(mi.Float, t, count)
        dr.enable_grad(theta)
        draws = (mi.Float(rng.random(count, np.float32)) for _ in range(buffers))
        dr.backward(loss(mi.Spectrum(theta), *(mi.Spectrum(1 + theta * u) for u in draws)))
        return np.array(theta.grad, np.float64).mean() * (3 * t**2 + losses.EPSILON) / 3

    true, variance_slope = t / 2 - 1, 2 * t / 12
    assert mean_gradient(losses.dual_buffer, 2) == pytest.approx(true, rel=0.01)
    assert mean_gradient(losses.full_gradient, 1) == pytest.approx(true + variance_slope, rel=0.01)


def test_only_losses_that_need_it_get_a_differentiable_rhs():
    assert not losses.differentiates_rhs(losses.semi_gradient)
    assert not losses.differentiates_rhs(lambda lhs, rhs: dr.sum(dr.abs(lhs - dr.detach(rhs))))
    assert losses.differentiates_rhs(losses.full_gradient)
    assert losses.differentiates_rhs(losses.dual_buffer)
    with pytest.raises(NeuralRadiosityError, match="requires 1 positional"):
        losses.buffer_count(lambda lhs: lhs)


class Batch:
    """Fixed points and samples in a real scene, as a function of the last layer's weights."""

    KEY = "radiance.layer2"

    def __init__(self):
        scene = mi.load_dict(furnace(0.7))
        self.equation = RenderingEquation(scene, Settings(head="linear", guiding=False, **QUICK))
        self.points = self.equation.sample_points(64, seed=1)
        self.layer = np.array(self.equation.weights[self.KEY])

    def at(self, layer):
        return self.equation.weights | as_weights({self.KEY: layer.astype(np.float32)})

    def evaluate(self, weights, loss):
        estimator = Estimator(8, losses.buffer_count(loss), losses.differentiates_rhs(loss))
        setup = self.equation._setup
        solution = setup.initial.with_weights(weights)
        read = radiance_reader(solution, estimator)
        rhs = estimate_rhs(setup.context, solution, read, self.points, estimator)
        return self.equation.lhs(weights, self.points), rhs.buffers

    def sides(self, layer, loss=losses.semi_gradient):
        lhs, buffers = self.evaluate(self.at(layer), loss)
        return np.array([np.array(Parts.of(side).total()) for side in (lhs, *buffers)], float)

    def gradient(self, loss):
        weights = self.at(self.layer)
        dr.enable_grad(weights[self.KEY])
        dr.backward(loss_by_part(loss, *self.evaluate(weights, loss)))
        return np.array(weights[self.KEY].grad)


@pytest.mark.trains
@pytest.mark.parametrize("name", ["semi-gradient", "full-gradient", "dual-buffer"])
def test_gradient_through_the_scene_equals_the_formula(name):
    batch, loss = Batch(), losses.LOSSES[name]
    direction = np.random.default_rng(1).normal(size=batch.layer.shape)
    lhs, *rhs = at_start = batch.sides(batch.layer, loss)
    # Both sides are linear in the last layer, so one finite difference is exact.
    d_lhs, *d_rhs = batch.sides(batch.layer + direction, loss) - at_start
    weight = 1 / (np.square(lhs).sum(axis=0) + losses.EPSILON)
    through_lhs = (weight * d_lhs * (2 * lhs - rhs[0] - rhs[-1])).sum()
    through_rhs = -(weight * (d_rhs[0] * (lhs - rhs[-1]) + d_rhs[-1] * (lhs - rhs[0]))).sum()
    assert abs(through_rhs) > 0.1 * abs(through_lhs)
    expected = through_lhs + (0 if name == "semi-gradient" else through_rhs)
    assert (batch.gradient(loss) * direction).sum() == pytest.approx(expected, rel=2e-3)


@pytest.mark.trains
def test_fused_rhs_equals_the_differentiable_one():
    batch = Batch()
    fused, batched = (batch.sides(batch.layer, losses.LOSSES[n]) for n in list(losses.LOSSES)[:2])
    assert np.allclose(fused, batched, atol=1e-5)
