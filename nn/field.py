"""A neural field over surfaces: a hash grid followed by an MLP."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import as_matrix, own_copy

from . import mlp
from .grid import GridLookup, HashGrid

Weights = dict[str, Any]  # of mi.TensorXf, which exists only once a variant is set
# How an MLP runs: inside the caller's kernel, without gradients; or as matrix products, which can
# be differentiated, in single or half precision.
Evaluation = Literal["fused", "batched", "batched-half"]


@dataclass
class Query:
    """A point on a surface or in a medium, seen from one direction: the networks' input."""

    position: mi.Point3f
    normal: mi.Vector3f  # on the viewer's side
    direction: mi.Vector3f  # towards the viewer
    back: mi.Bool  # whether that is the back of the surface
    albedo: mi.Spectrum
    glossy: mi.Float  # 1 where radiance depends on the direction, else 0
    geometric_normal: mi.Vector3f  # on the viewer's side, without smoothing or bumps
    in_medium: mi.Bool  # where both normals are zero
    wavelengths: mi.Spectrum  # empty in RGB and mono
    record: mi.SurfaceInteraction3f | None = None  # only for a network that the user wrote

    @staticmethod
    def nowhere(with_record: bool = False) -> Query:
        return Query(
            position=mi.Point3f(0),
            normal=mi.Vector3f(0),
            direction=mi.Vector3f(0),
            back=mi.Bool(False),
            albedo=mi.Spectrum(0),
            glossy=mi.Float(0),
            geometric_normal=mi.Vector3f(0),
            in_medium=mi.Bool(False),
            wavelengths=dr.zeros(mi.Ray3f).wavelengths,
            record=dr.zeros(mi.SurfaceInteraction3f) if with_record else None,
        )


def as_weights(arrays: dict[str, np.ndarray]) -> Weights:
    weights = {key: mi.TensorXf(own_copy(x.ravel()), x.shape) for key, x in arrays.items()}
    dr.eval(weights)
    return weights


def are_finite(weights: Weights) -> bool:
    return all(np.isfinite(dr.sum(value.array)[0]) for value in weights.values())


def contract(offset: mi.Vector3f) -> mi.Point3f:
    """Map [-1, 1] linearly to [-1/2, 1/2] on each axis, and all that lies beyond into (-1, 1)."""
    size = dr.abs(offset)
    return mi.Point3f(dr.select(size <= 1, offset / 2, dr.copysign(1 - 0.5 / size, offset)))


@dataclass(frozen=True)
class Field:
    """The structure of a field. Its weights are passed in, under keys that start with ``name``."""

    name: str
    grid: HashGrid
    layer_sizes: tuple[int, ...]
    leak: float = 0.0

    def shapes(self) -> dict[str, tuple[int, ...]]:
        layers = enumerate(mlp.layer_shapes(self.layer_sizes))
        return {
            f"{self.name}.grid": (self.grid.parameter_count,),
            **{f"{self.name}.layer{depth}": shape for depth, shape in layers},
        }

    def initial_weights(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {
            key: mlp.xavier_layer(shape, rng)
            if len(shape) == 2
            else rng.uniform(-1e-4, 1e-4, shape).astype(np.float32)
            for key, shape in self.shapes().items()
        }

    def __call__(
        self,
        weights: Weights,
        lookups: list[GridLookup],
        query: Query,
        other_inputs: list[mi.Float],
        active: mi.Bool,
        evaluation: Evaluation,
    ) -> list[mi.Float]:
        table, *layers = (weights[key] for key in self.shapes())
        # A NaN in an inactive lane would reach the weights' gradient, even when multiplied by zero.
        normal = query.normal & active
        others = [*normal, *(value & active for value in other_inputs)]
        if evaluation == "fused":
            features = self.grid(table.array, lookups, normal, query.back)
            return mlp.evaluate_fused(layers, features + others, self.leak)
        matrix = self.grid.matrix(table.array, lookups, normal, query.back)
        inputs = [matrix, as_matrix(others, matrix.shape[1])]
        return mlp.evaluate_batched(layers, inputs, self.leak, half=evaluation == "batched-half")
