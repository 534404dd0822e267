"""The code that only a GPU would take, forced on. No GPU has run it."""

from types import SimpleNamespace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import QUICK, assert_agrees, path_traced, render, room

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityIntegrator
from neural_radiosity.base import backend
from neural_radiosity.caustics.hash_table import HashTable
from neural_radiosity.nn import mlp
from neural_radiosity.scenes import state
from neural_radiosity.train import Trainer
from neural_radiosity.train.settings import preset_values

MOST_INPUTS = 600  # OptiX has room for about 8,000


@pytest.fixture(autouse=True)
def as_if_on_a_gpu(monkeypatch):
    monkeypatch.setattr(backend, "is_gpu", lambda: True)
    threads = dr.thread_count()
    dr.set_thread_count(1)  # with more, the CPU adds launches that merge the threads' sums
    yield
    dr.set_thread_count(threads)


def launches_of(work):
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
        dr.kernel_history()
        dr.eval(work())
        return dr.kernel_history()


def most_inputs(launches):
    return max(each.get("input_count", 0) for each in launches)


@pytest.mark.trains
def test_training_frames_and_gradients_stay_within_a_gpu_s_limits(room_scene, room_cache):
    trainer = Trainer(room_scene, start_from=room_cache, steps=20, **QUICK)
    assert most_inputs(launches_of(trainer.step)) < MOST_INPUTS
    trainer.step()
    assert len(launches_of(trainer.step)) < 310
    cache = trainer.run(progress=False)
    assert most_inputs(launches_of(lambda: render(room_scene, cache, 4))) < MOST_INPUTS
    assert_agrees(render(room_scene, cache), path_traced(room_scene))

    parameters, key = mi.traverse(room_scene), "wall.bsdf.reflectance.value"
    dr.enable_grad(parameters[key])

    def gradient(integrator):
        dr.clear_grad(parameters[key])
        dr.backward(
            dr.mean(mi.render(room_scene, parameters, integrator=integrator, spp=64), axis=None)
        )
        return dr.grad(parameters[key])

    ours = NeuralRadiosityIntegrator(cache)
    launches = launches_of(lambda: gradient(ours))
    assert len(launches) < 650  # a frame, its correction and its gradient
    assert most_inputs(launches) < MOST_INPUTS
    expected = np.ravel(gradient(mi.load_dict({"type": "prb", "max_depth": -1})))
    assert np.ravel(gradient(ours)) == pytest.approx(expected, rel=0.1)


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
@pytest.mark.slow
def test_no_array_is_read_or_written_out_of_bounds(capfd):
    scene = mi.load_dict(room())
    with dr.scoped_set_flag(dr.JitFlag.Debug):
        trainer = Trainer(scene, steps=2, batch_size=64, log2_table_size=8)
        assert render(scene, trainer.run(progress=False), 4).mean() > 0
        dr.sync_thread()
    assert "out-of-bounds" not in "".join(capfd.readouterr())


def test_the_kernel_of_a_wide_network_grows_with_its_width_alone():
    rng = np.random.default_rng(0)
    layer, x = rng.normal(size=(128, 129)).astype(np.float32), rng.normal(size=(128, 8))
    tensor, inputs = mi.TensorXf(layer), [mi.Float(np.float32(row)) for row in x]
    dr.eval(tensor, inputs)
    outputs = []
    launches = launches_of(
        lambda: outputs.extend(mlp.evaluate_fused([tensor], inputs, 0)) or outputs
    )
    assert sum(each.get("operation_count", 0) for each in launches) < 20 * 128
    assert np.allclose(outputs, layer[:, :-1] @ x + layer[:, -1:], atol=1e-3)


def test_a_later_frame_reads_no_parameter_from_the_device(room_scene, room_cache, monkeypatch):
    integrator = NeuralRadiosityIntegrator(room_cache)
    for _ in range(2):  # recording replaces the scene's constants
        integrator.render(room_scene, spp=4)
    reads = []

    def array(value):
        reads.append(dr.is_jit_v(value))
        return np.array(value)

    monkeypatch.setattr(state, "np", SimpleNamespace(array=array, ndarray=np.ndarray))
    integrator.render(room_scene, spp=4)
    assert not any(reads)
    mi.traverse(room_scene).update({"wall.bsdf.reflectance.value": 0.1})
    with pytest.raises(NeuralRadiosityError, match="materials differ"):
        integrator.render(room_scene, spp=4)
    assert sum(reads) == 1


def test_the_batch_is_sized_by_the_device():
    assert preset_values("default", {})["batch_size"] == 2**14


def test_the_photon_map_needs_no_64_bit_atomics():
    launches = launches_of(lambda: HashTable.of(np.arange(1, 9), np.ones((8, 4))))
    code = "".join(each["ir"].getvalue() for each in launches if "ir" in each)
    atomics = [line for line in code.splitlines() if "cmpxchg" in line or "atom.cas" in line]
    assert atomics
    assert not any("i64 %" in line or ".b64" in line for line in atomics)


@pytest.mark.trains
def test_a_cache_travels_between_backends(room_scene, room_cache):
    room_cache.fingerprint["materials"] += 2.4e-4  # as CUDA's interpolation of textures may
    with pytest.raises(NeuralRadiosityError, match="materials differ"):
        room_cache.check(room_scene)
    room_cache.training["backend"] = "another"
    room_cache.check(room_scene)
    with pytest.raises(NeuralRadiosityError, match="lights differ"):
        room_cache.check(mi.load_dict(room(power=1.01)))
