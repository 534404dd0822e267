"""Helpers for Dr.Jit arrays, and for trees of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np

from .internals import array_type

T = TypeVar("T")


def grey(colour: mi.Spectrum) -> mi.Float:
    """The mean of the channels. ``dr.mean`` would compile the number of lanes into its kernel."""
    return dr.sum(colour) / len(colour)


def masked(spectrum: mi.Spectrum, channels: Any) -> mi.Spectrum:
    """Zero outside a mask of ``channels``. With ``&`` alone, a spectral one would lose its type."""
    return mi.Spectrum(spectrum & channels)


def finite_part(spectrum: mi.Spectrum) -> mi.Spectrum:
    return masked(spectrum, dr.isfinite(spectrum))


def as_rgb(colour: mi.Spectrum) -> mi.Vector3f:
    """Three channels, in monochrome variants too."""
    return mi.Vector3f([colour[i % len(colour)] for i in range(3)])


def fields_of(record: Any) -> list[tuple[str, Any]]:
    """The names and values of a dataclass's fields. Unlike ``asdict``, this copies nothing."""
    return [(field.name, getattr(record, field.name)) for field in dataclasses.fields(record)]


def map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply ``function`` to each array in a tree of dataclasses, lists and tuples."""
    if isinstance(tree, list | tuple):
        return type(tree)(map_arrays(function, each) for each in tree)
    if dataclasses.is_dataclass(tree):
        kind: Any = type(tree)
        return kind(**{name: map_arrays(function, value) for name, value in fields_of(tree)})
    # The wavelengths of RGB and mono are an array without entries, which few functions take.
    return tree if tree is None or isinstance(tree, mi.Color0f) else function(tree)


def arrays_in(tree: Any) -> list[Any]:
    """The arrays in a tree of dataclasses and dictionaries."""
    if dr.is_array_v(tree):
        return [tree]
    if dataclasses.is_dataclass(tree):
        return arrays_in(dict(fields_of(tree)))
    if isinstance(tree, dict):
        return [array for member in tree.values() for array in arrays_in(member)]
    return []


def lanes(count: int) -> mi.UInt32:
    """The indices from 0 to ``count`` - 1."""
    return dr.arange(mi.UInt32, count)


def tensor_indices(shape: tuple[int, int, int]) -> tuple[mi.UInt32, mi.UInt32, mi.UInt32]:
    """The matrix, the row and the column of each entry of a tensor."""
    matrices, rows, columns = shape
    entry = lanes(matrices * rows * columns)
    line = entry // columns
    return line // rows, line % rows, entry % columns


def take(tree: Any, index: mi.UInt32) -> Any:
    """``dr.gather`` from each array of a tree."""
    return map_arrays(lambda array: dr.gather(type(array), array, index), tree)


def where(active: mi.Bool, compute: Callable[[], T], otherwise: T) -> T:
    """``compute()`` in the active lanes. Unlike a mask, this skips SIMD packets that have none."""
    # A copy, since Dr.Jit may write the result into the object that this branch returns.
    return dr.if_stmt((), mi.Bool(active), compute, lambda: dr.copy(otherwise))


def as_matrix(rows: list[mi.Float], count: int) -> mi.TensorXf:
    wide = array_type("ArrayXf")(rows) + dr.zeros(mi.Float, count)
    return mi.TensorXf(dr.ravel(wide, order="C"), (len(rows), count))


def row_sums(rows: list[mi.Float], block: int) -> mi.Float:
    """``dr.block_sum`` of each of ``rows``, one after another, with one launch for them all."""
    return dr.block_sum(as_matrix(rows, dr.width(rows)).array, block)


def own_copy(values: Any, kind: type | None = None) -> Any:
    """A copy in Dr.Jit's own memory, as ``mi.Float`` or another ``kind``.

    Dr.Jit shares NumPy's memory, whose alignment varies, and compiles a kernel for each case.
    """
    kind = kind or mi.Float
    if isinstance(values, np.ndarray):
        exact = np.ascontiguousarray(values, np.asarray(kind(0)).dtype)
        # Start one number past a 64-byte boundary, so that the array is never aligned.
        block = np.empty(len(exact) + 32, exact.dtype)
        start = -block.ctypes.data % 64 // exact.itemsize + 1
        values = block[start : start + len(exact)]
        values[:] = exact
    copy = kind(values) + dr.opaque(kind, 0)
    dr.eval(copy)
    return copy


def columns(rows: np.ndarray) -> list[mi.Float]:
    """An ``own_copy`` of each column, such as the x, y and z of some points."""
    return list(map(own_copy, rows.T))
