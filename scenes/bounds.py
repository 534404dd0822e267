"""Where a scene's surfaces are. ``scene.bbox()`` misses merged meshes and counts empty ground."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import mesh_arrays

CANDIDATE_NORMALS = 256
PARALLEL_WITHIN = np.radians(0.2)


def _sort_key(shape: mi.Shape) -> tuple[float, ...]:
    if shape.is_mesh():
        return (shape.face_count(), *mesh_arrays(shape).positions[:3].ravel())
    return (0, *shape.bbox().min, *shape.bbox().max)


def anchors(scene: mi.Scene, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points on or near the shapes, and a distance from which each can be seen.

    Shapes get points by their complexity, not their area, so a vast plane gets few.
    """
    # The order of merged meshes changes from load to load.
    shapes = sorted(scene.shapes(), key=_sort_key)
    if not shapes:
        return np.zeros((count, 3)), np.ones(count)
    odds = np.array([np.log2(2 + s.face_count()) if s.is_mesh() else 8.0 for s in shapes])
    points, distances = [], []
    for shape, share in zip(shapes, rng.multinomial(count, odds / odds.sum()), strict=True):
        if shape.is_mesh() and shape.face_count():
            mesh = mesh_arrays(shape)
            faces = mesh.faces[rng.integers(len(mesh.faces), size=share)]
            corners = mesh.positions[faces].astype(np.float64)
            points.append(np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(3), share), corners))
            distances.append(np.linalg.norm(np.ptp(corners, axis=1), axis=1))
        else:
            box = shape.bbox()
            low, high = (np.array(box.min), np.array(box.max)) if box.valid() else np.zeros((2, 3))
            points.append(low + (high - low) * rng.random((share, 3)))
            distances.append(np.full(share, np.linalg.norm(high - low)))
    return np.concatenate(points), np.concatenate(distances)


def robust_bounds(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Centre and half side of a cube around the bulk of ``points``, whatever their outliers."""
    if len(points) == 0:
        return np.zeros(3), 1.0
    median = np.median(points, axis=0)
    reach = 2 * np.quantile(np.abs(points - median).max(axis=1), 0.6)
    low, high = np.quantile(points, [0.005, 0.995], axis=0)
    low, high = np.maximum(low, median - reach), np.minimum(high, median + reach)
    return (low + high) / 2, float((high - low).max() / 2) or 1.0


def _commonest(directions: np.ndarray) -> np.ndarray:
    """The direction, up to its sign, that most of the others share."""
    candidates = directions[:: len(directions) // CANDIDATE_NORMALS + 1]
    votes = (np.abs(candidates @ directions.T) > np.cos(PARALLEL_WITHIN)).sum(axis=1)
    return candidates[votes.argmax()]


def wall_axes(normals: np.ndarray) -> np.ndarray:
    """Orthonormal rows along the commonest of ``normals``, and the commonest one square to it."""
    if len(normals) == 0:
        return np.eye(3)
    first = _commonest(normals)
    square = normals[np.abs(normals @ first) < np.sin(PARALLEL_WITHIN)]
    found = [first, _commonest(square)] if len(square) else [first]
    return np.linalg.qr(np.transpose(found), mode="complete")[0].T
