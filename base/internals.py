"""Every use of a private or version-bound part of Mitsuba and Dr.Jit.

Look here first when either has a new release. tests/base/test_internals.py holds each function to
what it assumes.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit.opt import Adam, GradScaler, Optimizer

# Dr.Jit's arrays and backend


def llvm_major_version() -> int:
    return dr.detail.llvm_version()[0]


def variable_indices(value: Any) -> list[int]:
    """The JIT variables behind ``value``. Writing to an array gives it a new one."""
    return dr.detail.collect_indices(value)


def array_type(name: str) -> type:
    """A Dr.Jit type of the current variant, such as ``ArrayXf``, that Mitsuba may not alias."""
    return getattr(sys.modules[mi.Float.__module__], name)


# Dr.Jit's optimisers


def moments(optimizer: Optimizer, key: str) -> tuple[Any, ...]:
    """What the optimiser remembers about a parameter, besides its value."""
    return optimizer.state[key][3] or ()


def set_moments(optimizer: Optimizer, key: str, values: tuple[Any, ...]) -> None:
    optimizer.state[key] = (*optimizer.state[key][:3], values or None)


class AdjustedAdam(Adam):
    """Adam, with a change to each new value that costs no kernel of its own."""

    def adjust(self, value: mi.Float, rate: mi.Float, steps: mi.UInt32) -> mi.Float:
        raise NotImplementedError

    def _step(self, cache: Any, value: Any, grad: Any, lr: Any, extra: Any, /) -> tuple[Any, Any]:
        rate = mi.Float(lr)  # a copy, because Dr.Jit scales it in place
        value, new_extra = super()._step(cache, value, grad, lr, extra)
        return self.adjust(value, rate, extra[0]), new_extra


@dataclass
class _OptimizerGroup:
    """Several optimisers, with the two members through which ``GradScaler`` drives one."""

    members: list[Optimizer]

    @property
    def state(self) -> dict[str, tuple]:
        return {key: entry for member in self.members for key, entry in member.state.items()}

    def step(self, **options: Any) -> None:
        for member in self.members:
            member.step(**options)


class LossScaler(GradScaler):
    # GradScaler leaves its step count out, so a frozen function would not see it change.
    DRJIT_STRUCT: ClassVar = {"scale_factor": object, "it": object}

    def __init__(self) -> None:
        super().__init__(mi.Float(16), growth_interval=500)
        self.it = mi.UInt32(0)

    def step_all(self, optimizers: list[Optimizer]) -> None:
        self.step(_OptimizerGroup(optimizers), eval=False)


# Mitsuba's objects

Members = tuple[dict[str, Any], list[tuple[str, "mi.Object"]]]


def on_variant_change(callback: Callable[[str | None, str | None], None]) -> None:
    mi.detail.add_variant_callback(callback)


def member_reader() -> Callable[[mi.Object], Members]:
    """A function that gives an object's own parameters, and the objects that it refers to."""

    class Reader(mi.TraversalCallback):
        def __init__(self, owner: mi.Object) -> None:
            super().__init__()
            self.owner = owner
            self.values: dict[str, Any] = {}
            self.objects: list[tuple[str, mi.Object]] = []

        def put(self, name: str, value: Any, flags: int, cpptype: Any = None) -> None:
            if isinstance(value, mi.Object):
                self.put_object(name, value, flags)
            else:
                self.put_value(name, value, flags, cpptype)

        def put_value(self, name: str, value: Any, flags: int, cpptype: Any) -> None:
            in_cpp = cpptype is not None
            self.values[name] = mi.get_property(value, cpptype, self.owner) if in_cpp else value

        def put_object(self, name: str, value: mi.Object | None, flags: int) -> None:
            if value is not None:
                self.objects.append((name, value))

    def members(source: mi.Object) -> Members:
        reader = Reader(source)
        source.traverse(reader)
        return reader.values, reader.objects

    return members


def fixed_parameters(source: mi.Object) -> set[str]:
    """The names of the object's parameters that Mitsuba does not differentiate."""
    parameters = mi.traverse(source)
    flags = {name: parameters.flags(name) for name, _ in parameters.items()}
    return {name for name, each in flags.items() if each & mi.ParamFlags.NonDifferentiable}


def backpropagator(trace: Callable[..., Any], of_alpha: bool = False) -> Any:
    """An integrator whose ``render_backward`` and ``render_forward`` call ``trace``.

    That takes a sampler, a pixel's rays one after another, and their adjoint radiance or None. The
    rays are attached to the sensor. With ``of_alpha``, a grey radiance stands for their alpha.
    """
    from mitsuba.ad.integrators.common import RBIntegrator

    class OfRadiance(RBIntegrator):
        def sample(self, mode: Any, sampler: Any, ray: Any, **others: Any) -> tuple[Any, ...]:
            needed = mode != dr.ADMode.Primal
            result = trace(sampler, ray, others["\u03b4L"]) if needed else mi.Spectrum(0)
            return result, mi.Bool(False), [], None

    class OfAlpha(RBIntegrator):
        def _developed(self, film: mi.Film, position: Any, ray: Any, alpha: mi.Float) -> Any:
            block = film.create_block()
            RBIntegrator._splat_to_block(
                block, film, position, mi.Spectrum(0), 1, alpha, [], ray.wavelengths
            )
            film.put_block(block)
            return film.develop()

        def render_forward(self, scene: Any, _: Any, sensor: Any, seed: Any, spp: int) -> Any:
            with dr.suspend_grad():
                sampler, _ = self.prepare(sensor, seed, spp)
                ray, _, position = self.sample_rays(scene, sensor, sampler)
                derivative = trace(sampler, ray, None)
                return self._developed(sensor.film(), position, ray, derivative[0])

        def render_backward(
            self, scene: Any, _: Any, adjoint: Any, sensor: Any, seed: Any, spp: int
        ) -> None:
            with dr.suspend_grad():
                sampler, _ = self.prepare(sensor, seed, spp)
                ray, _, position = self.sample_rays(scene, sensor, sampler)
                alpha = dr.ones(mi.Float, dr.width(ray))
                with dr.resume_grad():
                    dr.enable_grad(alpha)
                    dr.backward_from(adjoint * self._developed(sensor.film(), position, ray, alpha))
                    alpha_adjoint = dr.grad(alpha)
                trace(sampler, ray, mi.Spectrum(alpha_adjoint) / len(mi.Spectrum(0)))
                dr.eval()

    return (OfAlpha if of_alpha else OfRadiance)(mi.Properties())


def referred_name(source: mi.Object) -> str:
    """The id of an instance's group, or the name of the attribute that a texture reads; else ''."""
    if source.class_name() not in ("Instance", "MeshAttribute"):
        return ""
    found = re.search(r'name = "(.*)",\n', str(source))
    return found[1] if found else ""


def max_depth_of(integrator: mi.Integrator | None) -> int:
    """That of one of Mitsuba's integrators, or of one that it wraps. They only print it."""
    text = str(integrator)
    found = re.search(r"max_depth = (-?\d+)", text)
    if found is not None:
        depth = int(found[1])
        return depth if depth < 2**31 else -1  # an unsigned -1
    return 2 if re.search(r"Direct\w*Integrator", text) else -1


def is_mesh_geometry(mesh: mi.Mesh, name: str) -> bool:
    """Whether a parameter describes the triangles. Their names differ between releases."""
    return not mesh.has_attribute(name) and not name.endswith("sampling_weight")


def mesh_of(name: str, positions: np.ndarray, faces: np.ndarray) -> mi.Mesh:
    mesh = mi.Mesh(name, len(positions), len(faces))
    parameters = mi.traverse(mesh)
    parameters["vertex_positions"] = mi.Float(np.float32(positions).ravel())
    parameters["faces"] = mi.UInt32(np.uint32(faces).ravel())
    parameters.update()
    return mesh


@dataclass
class MeshArrays:
    """Read-only views of a mesh. Mitsuba 3.10 renames and reshapes all of them."""

    faces: np.ndarray  # (F, 3)
    positions: np.ndarray  # (V, 3)
    normals: np.ndarray  # (V, 3), or empty
    texcoords: np.ndarray  # (V, 2), or empty


def mesh_arrays(mesh: mi.Mesh) -> MeshArrays:
    return MeshArrays(
        np.asarray(mesh.faces_buffer()).reshape(-1, 3),
        np.asarray(mesh.vertex_positions_buffer()).reshape(-1, 3),
        np.asarray(mesh.vertex_normals_buffer()).reshape(-1, 3),
        np.asarray(mesh.vertex_texcoords_buffer()).reshape(-1, 2),
    )


def is_flipped(shape: mi.Shape) -> bool:
    """Whether ``flip_normals`` applies on top of the shape's parameters."""
    return shape.has_flipped_normals()


class SceneWithoutResponses:
    """Shows Dr.Jit the variables of a scene, but not those of its sensors' response curves.

    Mitsuba lists a curve for reading and not for writing. After a frozen call, Dr.Jit would assign
    all later variables to the wrong places, in this scene and in every other living sensor.
    """

    def __init__(self, scene: mi.Scene) -> None:
        self.scene = scene

    def _traverse_1_cb_rw(self, callback: Callable[[int, str, str], int]) -> None:
        def hiding_sensors(index: int, variant: str, domain: str) -> int:
            return callback(index, *(("", "") if domain == "Sensor" else (variant, domain)))

        self.scene._traverse_1_cb_rw(hiding_sensors)

    def _traverse_1_cb_ro(self, callback: Callable[[int, str, str], Any]) -> None:
        self._traverse_1_cb_rw(lambda index, *names: callback(index, *names) or index)


def has_meter_with_response(scene: mi.Scene) -> bool:
    """Whether a shape holds such a curve. Dr.Jit finds shapes by itself, so it cannot be hidden."""
    meters = [shape for shape in scene.shapes() if shape.is_sensor()]
    with dr.scoped_set_flag(dr.JitFlag.EnableObjectTraversal):
        read = [len(variable_indices(meter)) for meter in meters]
        written = [len(variable_indices(SceneWithoutResponses(meter))) for meter in meters]
    return read != written


def reset_sampler(sensor: mi.Sensor) -> None:
    """Drop the sampler's state, as ``mi.render`` does. Evaluating it would trace a frame again."""
    sensor.sampler().set_samples_per_wavefront(1)
    sensor.sampler().seed(0, 1)


def prepare_sensor(sensor: mi.Sensor) -> None:
    """Put the sensor in the state that later frames will find, so that they compile nothing."""
    reset_sampler(sensor)
    parameters = mi.traverse(sensor)
    with dr.resume_grad():
        # This would detach a pose that is being optimised, whose update has done the same already.
        if "to_world" in parameters and not dr.grad_enabled(dict(parameters)):
            sensor.parameters_changed(["to_world"])


# Loading works on a copy of this resolver. It puts the scene file's folder before the copy's
# entries, and the folder of each <path> tag before that.
_RESTING_RESOLVER = mi.file_resolver()


def loading_folder() -> Path | None:
    """The folder of the XML file that Mitsuba is loading now, if it is loading one."""
    resting, current = (
        [Path(str(folder)) for folder in resolver]
        for resolver in (_RESTING_RESOLVER, mi.file_resolver())
    )
    added = current[: len(current) - len(resting)]
    if added + resting != current:  # the user has set a resolver of their own
        added = current[::-1]
    return next((f.absolute() for f in reversed(added) if any(f.glob("*.[xX][mM][lL]"))), None)
