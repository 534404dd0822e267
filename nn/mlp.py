"""A leaky ReLU perceptron, evaluated either inside a ray kernel or by matrix products."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit import nn

from neural_radiosity.base import backend
from neural_radiosity.base.internals import array_type

# A layer is one matrix whose last column is the bias.


def layer_shapes(sizes: Sequence[int]) -> list[tuple[int, int]]:
    return [(outputs, inputs + 1) for inputs, outputs in itertools.pairwise(sizes)]


def xavier_layer(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Uniform Xavier weights (Glorot and Bengio, 2010) and a zero bias."""
    limit = np.sqrt(6 / (sum(shape) - 1))
    layer = rng.uniform(-limit, limit, shape).astype(np.float32)
    layer[:, -1] = 0
    return layer


def rectify(x: Any, leak: float) -> Any:
    """A leaky ReLU. Without the leak, a shadow in which every neuron is off would stop learning."""
    return dr.maximum(x, leak * x if leak else 0)


def looped_product(layer: mi.TensorXf, x: list[mi.Float]) -> list[mi.Float]:
    """A symbolic loop over the rows, so that the kernel grows with the width and not its square."""
    rows = layer.shape[0]
    weights = layer.array

    def add_row(row: mi.UInt32, outputs: Any) -> tuple[mi.UInt32, Any]:
        total = mi.Float(0)
        for column, value in enumerate(x):
            total = dr.fma(dr.gather(mi.Float, weights, row * len(x) + column), value, total)
        outputs[row] = total
        return row + 1, outputs

    start = dr.zeros(mi.UInt32, dr.width(x)), dr.alloc_local(mi.Float, rows, mi.Float(0))
    _, outputs = dr.while_loop(start, lambda row, _: row < rows, add_row, label="matrix product")
    return [outputs[row] for row in range(rows)]


def cooperative_product(layer: mi.TensorXf, x: list[mi.Float]) -> list[mi.Float]:
    return list(nn.matvec(nn.view(layer), nn.CoopVec(*x)))


def evaluate_fused(layers: Sequence[mi.TensorXf], x: list[mi.Float], leak: float) -> list[mi.Float]:
    """Evaluate within the caller's kernel, without gradients."""
    # On GPUs, cooperative vectors demand half precision and a recent driver.
    product = looped_product if backend.is_gpu() else cooperative_product
    for depth, layer in enumerate(layers):
        if depth:
            x = [rectify(value, leak) for value in x]
        x = product(dr.detach(layer), [*x, mi.Float(1)])
    return x


def evaluate_batched(
    layers: Sequence[mi.TensorXf], batch: mi.TensorXf, leak: float, half: bool = False
) -> list[mi.Float]:
    """Evaluate by matrix products, which differentiate faster than cooperative vectors."""
    count = batch.shape[1]
    tensor = array_type("TensorXf16") if half else mi.TensorXf
    for depth, layer in enumerate(layers):
        if depth:
            batch = rectify(batch, leak)
        batch = mi.TensorXf(dr.matmul(tensor(layer[:, :-1]), tensor(batch))) + layer[:, -1:]
    flat = batch.array
    lane = dr.arange(mi.UInt32, count)
    return [
        dr.gather(mi.Float, flat, lane + row * count, mode=dr.ReduceMode.Permute)
        for row in range(batch.shape[0])
    ]
