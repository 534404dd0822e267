"""What base/internals.py assumes of Mitsuba and Dr.Jit. A failure means that one changed."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from drjit.opt import SGD, Adam
from helpers import camera

from neural_radiosity.base import internals


def test_llvm_has_a_version():
    assert 15 <= internals.llvm_major_version() < 100


def test_writing_to_a_shared_array_gives_it_a_new_variable():
    array = dr.opaque(mi.Float, 1, 4)
    copy, before = dr.copy(array), internals.variable_indices(array)
    assert internals.variable_indices(copy) == before
    dr.scatter(array, 2.0, mi.UInt32(0))
    assert internals.variable_indices(array) != before


def test_array_types_belong_to_the_variant():
    assert dr.value_t(internals.array_type("ArrayXf")) is mi.Float
    assert dr.type_v(internals.array_type("TensorXf16")) == dr.VarType.Float16


def stepped(optimizer, gradient=1.0):
    dr.set_grad(optimizer["x"], gradient)
    optimizer.step()
    return optimizer["x"][0]


def test_moments_are_all_that_an_optimiser_remembers():
    first = Adam(0.1, {"x": mi.Float(1)})
    stepped(first, 3.0)
    second = Adam(0.1, {"x": first["x"]})
    internals.set_moments(second, "x", dr.copy(internals.moments(first, "x")))
    assert stepped(second, -1.0) == stepped(first, -1.0)


def test_adam_lets_each_new_value_be_adjusted():
    class Shifted(internals.AdjustedAdam):
        def adjust(self, value, rate, steps):
            return value + rate + 10 * mi.Float(steps)

    optimizer = Shifted(0.1, {"x": mi.Float(1)})
    assert [stepped(optimizer), stepped(optimizer)] == pytest.approx([1, 11], abs=1e-5)


def test_the_loss_scaler_drives_several_optimisers_and_skips_an_overflow():
    team, scaler = [SGD(1.0, {key: mi.Float(0)}) for key in "xy"], internals.LossScaler()
    for last in (32, dr.inf):
        dr.set_grad(team[0]["x"], 16)
        dr.set_grad(team[1]["y"], last)
        scaler.step_all(team)
    assert (team[0]["x"][0], team[1]["y"][0], scaler.scale_factor[0]) == (-1, -2, 8)


def test_a_change_of_variant_is_announced():
    seen = []
    internals.on_variant_change(lambda old, new: seen.append(new))
    mi.set_variant("scalar_rgb")
    assert seen == ["scalar_rgb"]


def test_objects_list_their_members():
    mesh = mi.load_dict({"type": "cube"})
    values, objects = internals.member_reader()(mesh)
    mesh.add_attribute("vertex_colour", 1, [0.0] * mesh.vertex_count())
    names = set(internals.member_reader()(mesh)[0])
    others = {name for name in names if not internals.is_mesh_geometry(mesh, name)}
    assert others - {"silhouette_sampling_weight"} == {"vertex_colour"}
    assert len(values["vertex_positions"]) == 72
    assert [name for name, _ in objects] == ["bsdf"]


def test_parameters_say_whether_they_can_be_differentiated():
    assert internals.fixed_parameters(mi.load_dict({"type": "dielectric"})) == {"eta"}


def test_the_backpropagator_hands_over_each_pixel_s_rays_and_their_adjoint():
    scene, seen = mi.load_dict({"type": "scene", "sensor": camera()}), []

    def walk(sampler, ray, adjoint):
        seen.append(np.array(adjoint))
        return mi.Spectrum(0)

    gradient = np.random.default_rng(0).random((24, 24, 3), np.float32)
    internals.backpropagator(walk).render_backward(scene, None, mi.TensorXf(gradient), spp=2)
    assert np.allclose(seen[0].T, np.repeat(gradient.reshape(-1, 3), 2, axis=0) / 2)


def test_instances_and_attributes_print_the_name_that_they_refer_to():
    scene = mi.load_dict({
        "type": "scene",
        "tree": {"type": "shapegroup", "trunk": {"type": "cube"}},
        "copy": {"type": "instance", "group": {"type": "ref", "id": "tree"}},
    })  # fmt: skip
    assert internals.referred_name(scene.shapes()[0]) == "tree"
    texture = mi.load_dict({"type": "mesh_attribute", "name": "vertex_color"})
    assert internals.referred_name(texture) == "vertex_color"


def test_a_mesh_gives_its_arrays_and_flipping_is_not_in_them():
    cubes = [mi.load_dict({"type": "cube", "flip_normals": flip}) for flip in (False, True)]
    plain, flipped = map(internals.mesh_arrays, cubes)
    assert [x.shape for x in vars(plain).values()] == [(12, 3), (24, 3), (24, 3), (24, 2)]
    assert all(map(np.array_equal, vars(plain).values(), vars(flipped).values()))
    assert list(map(internals.is_flipped, cubes)) == [False, True]


def test_a_prepared_sensor_has_a_small_sampler_and_a_pose_that_is_no_constant():
    sensor = mi.load_dict(camera())
    sensor.sampler().seed(0, 64)
    internals.prepare_sensor(sensor)
    assert sensor.sampler().wavefront_size() == 1
    assert mi.traverse(sensor)["to_world"].matrix[0, 3].state == dr.VarState.Evaluated


def test_loading_puts_the_scene_file_s_folder_behind_those_of_path_tags(tmp_path):
    seen = []

    def spy(props):
        seen.append(internals.loading_folder())
        return mi.load_dict({"type": "path"})

    mi.register_integrator("spy", spy)
    (tmp_path / "library").mkdir()
    (tmp_path / "library" / "other.xml").touch()
    text = '<scene version="3.0.0"><path value="library"/><integrator type="spy"/></scene>'
    (tmp_path / "scene.xml").write_text(text)
    mi.load_file(str(tmp_path / "scene.xml"))
    mi.load_dict({"type": "spy"})
    assert seen == [tmp_path, None]
