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
from neural_radiosity.base.arrays import tensor_indices
from neural_radiosity.base.internals import array_type

# A layer is one matrix whose last column is the bias.

POINTS_PER_NEURON = 16  # in a chunk of a batch, so that its copy of the weights costs little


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


def _rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _chunked_inputs(blocks: Sequence[mi.TensorXf], shape: tuple[int, int, int]) -> mi.TensorXf:
    """The rows of all ``blocks`` and a row of ones, with their columns cut into chunks."""
    chunk, row, column = tensor_indices(shape)
    count = blocks[0].shape[1]
    point = chunk * shape[2] + column
    values = mi.Float(0)
    for block in blocks:
        inside = (row < block.shape[0]) & (point < count)
        index = row * count + point
        values += dr.gather(mi.Float, block.array, index, inside, mode=dr.ReduceMode.Permute)
        row -= block.shape[0]
    return mi.TensorXf(dr.select(row == 0, 1, values), shape)


def _chunked_layer(layer: mi.TensorXf, shape: tuple[int, int, int]) -> mi.TensorXf:
    """A copy of ``layer`` for each chunk, with a further row that passes the row of ones on."""
    _, row, column = tensor_indices(shape)
    rows, columns = layer.shape
    inside = (row < rows) & (column < columns)
    index = row * columns + column
    weights = dr.gather(mi.Float, layer.array, index, inside, mode=dr.ReduceMode.Direct)
    return mi.TensorXf(dr.select((row == rows) & (column == columns - 1), 1, weights), shape)


def evaluate_batched(
    layers: Sequence[mi.TensorXf], inputs: Sequence[mi.TensorXf], leak: float, half: bool = False
) -> list[mi.Float]:
    """Evaluate by matrix products, which differentiate faster than cooperative vectors.

    ``inputs`` are blocks of rows, with a column for each point. The points are cut into chunks with
    weights of their own. Otherwise, the weights' gradient would be one long sum for each weight,
    which leaves most of a GPU idle.
    """
    count = inputs[0].shape[1]
    tensor = array_type("TensorXf16") if half else mi.TensorXf
    multiple = 8 if half else 4  # with other sizes, CUDA's products are many times slower
    chunks = -(-count // (POINTS_PER_NEURON * max(layer.shape[0] for layer in layers)))
    length = _rounded_up(-(-count // chunks), multiple)
    rows = _rounded_up(layers[0].shape[1], multiple)
    batch = _chunked_inputs(inputs, (chunks, rows, length))
    for depth, layer in enumerate(layers):
        if depth:
            batch = rectify(batch, leak)
        rows = _rounded_up(layer.shape[0] + 1, multiple)
        weights = _chunked_layer(layer, (chunks, rows, batch.shape[1]))
        batch = mi.TensorXf(dr.matmul(tensor(weights), tensor(batch)))

    point = dr.arange(mi.UInt32, count)
    first = point // length * (rows * length) + point % length
    return [
        dr.gather(mi.Float, batch.array, first + row * length, mode=dr.ReduceMode.Permute)
        for row in range(layers[-1].shape[0])
    ]
