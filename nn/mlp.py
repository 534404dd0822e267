"""A leaky ReLU perceptron, evaluated either inside a ray kernel or by matrix products."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from drjit import nn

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
    """Without a leak, a shadow in which every neuron is off stays flat, and learns no more."""
    return dr.maximum(x, leak * x if leak else 0)


def unrolled_product(layer: mi.TensorXf, x: list[mi.Float]) -> list[mi.Float]:
    outputs = []
    for row in range(layer.shape[0]):
        total = mi.Float(0)
        for column, value in enumerate(x):
            total = dr.fma(dr.gather(mi.Float, layer.array, row * len(x) + column), value, total)
        outputs.append(total)
    return outputs


def cooperative_product(layer: mi.TensorXf, x: list[mi.Float]) -> list[mi.Float]:
    return list(nn.matvec(nn.view(layer), nn.CoopVec(*x)))


def evaluate_fused(layers: Sequence[mi.TensorXf], x: list[mi.Float], leak: float) -> list[mi.Float]:
    """Evaluate within the caller's kernel, without gradients."""
    # On GPUs, cooperative vectors demand half precision and a recent driver.
    on_cpu = dr.backend_v(mi.Float) == dr.JitBackend.LLVM
    product = cooperative_product if on_cpu else unrolled_product
    for depth, layer in enumerate(layers):
        if depth:
            x = [rectify(value, leak) for value in x]
        x = product(dr.detach(layer), [*x, mi.Float(1)])
    return x


def as_matrix(rows: list[mi.Float], count: int) -> mi.TensorXf:
    wide = array_type("ArrayXf")(rows) + dr.zeros(mi.Float, count)
    return mi.TensorXf(dr.ravel(wide, order="C"), (len(rows), count))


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
    flat, lane = batch.array, dr.arange(mi.UInt32, count)
    return [
        dr.gather(mi.Float, flat, lane + row * count, mode=dr.ReduceMode.Permute)
        for row in range(batch.shape[0])
    ]
