"""Condenses arrays and meshes into a few numbers that change smoothly with them.

The numbers are stored in cache files: a change here needs a new format version.
"""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import MeshArrays, is_flipped, mesh_arrays
from neural_radiosity.scenes.graph import as_array

SIZE = 3  # numbers in a digest
BLOCK = 2**16  # numbers of an array that are read at a time
TRIANGLES = 2**11  # at a time, which stay in the processor's cache
# Radians that a triangle's waves turn when it moves by its distance from the origin.
FREQUENCY = 8.0
# Mitsuba sums vertex normals in any order, so they are compared more loosely than positions.
NORMAL_WEIGHT = 0.01


@functools.lru_cache(maxsize=16)
def chirps(count: int) -> np.ndarray:
    """Fixed signs and sizes (SIZE, count) that resemble no pattern of a texture or a mesh."""
    index = np.arange(1, count + 1, dtype=np.float64)
    return np.cos(np.sqrt([[2], [3], [5]]) * index * index)


def tag(name: str) -> np.ndarray:
    """A digest of a name, between 1 and 2."""
    return 1 + np.array([zlib.crc32(name.encode() + b"." * i) for i in range(SIZE)]) / 2**32


def blocks(value: Any) -> Iterator[np.ndarray]:
    """A parameter's numbers, a few at a time, so that a large texture is never copied whole."""
    value = as_array(value)
    if isinstance(value, dr.ArrayBase):
        value = dr.copy(dr.detach(value))
    array = np.asarray(value).ravel()
    if array.dtype.kind not in "biuf":  # a Python plugin may expose anything
        return
    for start in range(0, len(array), BLOCK):
        block = array[start : start + BLOCK].astype(np.float64)
        finite = array.dtype.kind != "f" or np.isfinite(block).all()
        yield block if finite else np.nan_to_num(block, posinf=1e39, neginf=-1e39)


def array_digest(value: Any) -> np.ndarray:
    """Changes by about the relative change of the array, whichever entries that is in."""
    squares = 0.0
    waves = np.zeros((SIZE, 0))
    parts: list[np.ndarray] = []
    for block in blocks(value):
        waves = waves if parts else chirps(len(block))
        # einsum, because BLAS's threads would spin beside Dr.Jit's.
        squares += np.einsum("i,i", block, block)
        parts.append(np.einsum("ki,i", waves[:, : len(block)], block))
    if squares == 0:
        return np.full(SIZE, -0.37)
    projections = (np.transpose(parts) * (2 + chirps(len(parts)))).sum(axis=1) / 2
    return np.log(squares) / 2 + projections / np.sqrt(squares)


def _corners(values: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Per-vertex ``values`` as (corner, component, face)."""
    gathered = np.ascontiguousarray(np.take(values, faces, axis=0).transpose(1, 2, 0))
    return gathered if np.isfinite(gathered).all() else np.nan_to_num(gathered, posinf=0, neginf=0)


def _reaches(arrays: MeshArrays) -> np.ndarray:
    """Each triangle's distance from the origin, to which its rounding errors are relative."""
    squares = np.einsum("vd,vd->v", arrays.positions, arrays.positions, dtype=np.float64)
    squares = np.nan_to_num(squares, posinf=0)
    return np.sqrt(sum(np.take(squares, corner) for corner in arrays.faces.T) / 3) + 1e-30


def _triangle_sums(mesh: mi.Mesh, arrays: MeshArrays, reaches: np.ndarray) -> np.ndarray:
    """Over the triangles: their waves, how their normals bend, and their area."""
    directions = FREQUENCY * chirps(14)
    by_corner, by_uv, by_normal = np.split(directions, [9, 11], axis=1)
    # From each corner in turn, since any may come first.
    by_corner = np.vstack([np.roll(by_corner, 3 * first, axis=1) for first in range(3)]) / 2
    side = -1 if is_flipped(mesh) else 1
    sums = np.zeros((3, SIZE))
    for start in range(0, len(reaches), TRIANGLES):
        faces, reach = (x[start : start + TRIANGLES] for x in (arrays.faces[:, ::side], reaches))
        corners = _corners(arrays.positions, faces) / reach
        phase = (by_corner @ corners.reshape(9, -1)).reshape(3, SIZE, -1)
        phase += FREQUENCY * np.log(reach)
        if len(arrays.texcoords):
            phase += by_uv @ np.arcsinh(_corners(arrays.texcoords, faces))
        wave = np.sin(np.float32(phase - 2 * np.pi * np.rint(phase / (2 * np.pi))))
        flat = np.cross(corners[1] - corners[0], corners[2] - corners[0], axis=0)
        area = np.sqrt(np.einsum("df,df->f", flat, flat))
        sums[0] += wave.sum(axis=(0, 2), dtype=np.float64)
        sums[2] += area.sum()
        if len(arrays.normals) and not mesh.has_face_normals():
            normals = side * _corners(arrays.normals, faces)
            bend = area * normals - flat
            sums[1] += np.einsum("ckf,ckf->k", by_normal @ bend, 2 + wave) / FREQUENCY
            sums[1] += np.einsum("cdf,cdf->", bend, normals)
    return sums


def mesh_digest(meshes: list[mi.Mesh]) -> np.ndarray:
    """A sum of waves over all triangles, and so the same however Mitsuba merges or orders them.

    Moving one triangle of n by a share s of its reach changes it by about 8 s / sqrt(n).
    """
    arrays = [mesh_arrays(mesh) for mesh in meshes]
    reaches = [_reaches(each) for each in arrays]
    count = sum(map(len, reaches))
    if count == 0:
        return np.zeros(SIZE)
    least = 0.1 * np.exp(sum(np.log(each).sum() for each in reaches) / count)
    parts = list(map(_triangle_sums, meshes, arrays, (each + least for each in reaches)))
    waves, bends, area = np.sum(parts, axis=0)
    return waves / np.sqrt(3 * count) + np.log(count) + NORMAL_WEIGHT * bends / (area + 1e-30)
