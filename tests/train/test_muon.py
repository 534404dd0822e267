"""Our Muon against Dr.Jit's."""

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit.opt import Muon

from neural_radiosity.train import muon

SHAPES = {"wide": (8, 21), "square": (8, 8), "tall": (12, 5)}


def test_one_padded_batch_takes_the_steps_of_drjit_s_muon():
    rng = np.random.default_rng(0)
    momenta = {key: dr.zeros(mi.TensorXf, shape) for key, shape in SHAPES.items()}
    theirs = Muon(1.0, momenta, momentum=muon.MOMENTUM)
    ours = dict.fromkeys(SHAPES, 0)
    for _ in range(3):
        gradients = {
            key: mi.TensorXf(
                rng.normal(size=shape).astype(np.float32) * 10.0 ** rng.integers(-3, 3)
            )
            for key, shape in SHAPES.items()
        }
        for key, direction in muon.directions(momenta, gradients).items():
            ours[key] -= np.array(direction)
            momenta[key] = muon.next_momentum(momenta[key], gradients[key])
            dr.set_grad(theirs[key], gradients[key])
        theirs.step()
    for key in SHAPES:
        assert np.allclose(ours[key], np.array(theirs[key]), atol=1e-3)


def test_an_overflow_reaches_neither_the_momentum_nor_another_matrix():
    momenta = {key: dr.ones(mi.TensorXf, shape) for key, shape in SHAPES.items()}
    gradients = momenta | {"tall": dr.inf * momenta["tall"]}
    directions = muon.directions(momenta, gradients)
    assert np.isfinite(np.array(directions["wide"])).all()
    assert not np.isfinite(np.array(directions["tall"])).any()  # so the loss scaler skips the step
    assert np.isfinite(np.array(muon.next_momentum(momenta["tall"], gradients["tall"]))).all()
