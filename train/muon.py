"""The directions of Muon (Jordan et al., 2024): momenta whose singular values are all about 1.

Dr.Jit's ``Muon`` iterates on each shape of matrix apart, which takes 30 launches for each of our
layers. Padded with zeros, all layers share one batch, and the result is the same.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import tensor_indices
from neural_radiosity.nn.field import Weights

MOMENTUM = 0.9
ITERATIONS = 5
COEFFICIENTS = (3.4445, -4.7750, 2.0315)  # of s, s³ and s⁵, for a singular value s


def _stacked(matrices: list[mi.TensorXf]) -> mi.TensorXf:
    """One tensor of all ``matrices``, each padded with zeros."""
    rows, columns = map(max, zip(*(matrix.shape for matrix in matrices), strict=True))
    shape = len(matrices), rows, columns
    layer, row, column = tensor_indices(shape)
    values = mi.Float(0)
    for index, matrix in enumerate(matrices):
        inside = (layer == index) & (row < matrix.shape[0]) & (column < matrix.shape[1])
        values += dr.gather(mi.Float, matrix.array, row * matrix.shape[1] + column, inside)
    return mi.TensorXf(values, shape)


def _unstacked(stack: mi.TensorXf, index: int, shape: tuple[int, int]) -> mi.TensorXf:
    _, row, column = tensor_indices((1, *shape))
    _, rows, columns = stack.shape
    entry = (index * rows + row) * columns + column
    return mi.TensorXf(dr.gather(mi.Float, stack.array, entry), shape)


def _orthogonalised(stack: mi.TensorXf) -> mi.TensorXf:
    """By Newton-Schulz iterations."""
    count, rows, _ = stack.shape
    _, row, column = tensor_indices((count, rows, rows))
    identity = mi.TensorXf(dr.select(row == column, 1.0, 0.0), (count, rows, rows))
    linear, cubic, quintic = COEFFICIENTS
    stack = stack / (dr.norm(stack, axis=(1, 2), keepdims=True) + 1e-7)
    for _ in range(ITERATIONS):
        gram = dr.matmul(stack, stack, Bt=True)
        factor = linear * identity + cubic * gram + quintic * (gram @ gram)
        stack = factor @ stack
    return stack


def next_momentum(momentum: mi.TensorXf, gradient: mi.TensorXf) -> mi.TensorXf:
    """A gradient that has overflowed in half precision is left out."""
    return dr.select(dr.isfinite(gradient), MOMENTUM * momentum + gradient, momentum)


def directions(momenta: Weights, gradients: Weights) -> Weights:
    """The step of each matrix in ``momenta`` at a rate of 1, with Nesterov's look-ahead."""
    if not momenta:
        return {}
    momentum = _stacked(list(momenta.values()))
    gradient = _stacked([gradients[key] for key in momenta])
    stack = _orthogonalised(MOMENTUM * (MOMENTUM * momentum + gradient) + gradient)
    steps = {}
    for index, (key, matrix) in enumerate(momenta.items()):
        rows, columns = matrix.shape
        steps[key] = _unstacked(stack, index, (rows, columns)) * max(1, rows / columns) ** 0.5
    return steps
