"""Splits triangles where colours at their vertices cannot follow the light."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .tessellation import NORMAL, POSITION, Triangles, unit

# The light at vertices, given as rows, each on the face of ``Triangles`` with that index.
Lighting = Callable[[Triangles, np.ndarray, np.ndarray], np.ndarray]

ROUNDS = 18  # each halves some edges
TOLERANCE = 0.008  # of the square root of a colour, which is about what a screen shows
# Edges, over the scene's radius. Longer ones could step over a shadow, and are always split.
LONGEST = 1 / 16
SHORTEST = 1 / 600
NEW_VERTICES = 250_000


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each edge, a face that has it, and the three edges of each face."""
    pairs = np.sort(np.stack([faces, np.roll(faces, -1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    _, first, index = np.unique(
        pairs[:, 0] << 32 | pairs[:, 1], return_index=True, return_inverse=True
    )
    return pairs[first], first // 3, index.reshape(-1, 3)


def _bisected(mesh: Triangles, middles: np.ndarray, lengths: np.ndarray) -> Triangles:
    """``middles`` has the new vertex on each edge of each face, or -1. Long edges go first."""
    faces = mesh.faces
    origins = mesh.origins
    for _ in range(3):
        split = (middles >= 0).any(axis=1)
        turn = (
            np.argmax(np.where(middles >= 0, lengths, -1)[split], axis=1)[:, None] + [0, 1, 2]
        ) % 3
        (a, b, c), (m, on_bc, on_ca) = (
            np.take_along_axis(x[split], turn, 1).T for x in (faces, middles)
        )
        none = np.full(len(m), -1)
        faces = np.vstack([faces[~split], np.c_[a, m, c], np.c_[m, b, c]])
        middles = np.vstack([middles[~split], np.c_[none, none, on_ca], np.c_[none, on_bc, none]])
        origins = np.vstack([origins[~split], origins[split], origins[split]])
        lengths = np.ones(faces.shape)
    return Triangles(mesh.vertices, faces, origins)


def refine(
    mesh: Triangles, lighting: Lighting, center: np.ndarray, radius: float
) -> Iterator[tuple[Triangles, np.ndarray]]:
    """The mesh and the light at its vertices, after each of ``ROUNDS`` rounds."""
    light = lighting(mesh, mesh.vertices, mesh.face_of_each_vertex())
    budget = NEW_VERTICES
    settled = 0  # edges between earlier vertices than this have been found good
    for done in range(ROUNDS):
        ends, face, edges = _edges(mesh.faces)
        a = mesh.vertices[ends[:, 0]]
        b = mesh.vertices[ends[:, 1]]
        middle = (a + b) / 2
        length = np.linalg.norm((a - b)[:, POSITION], axis=1) / radius
        middle[:, NORMAL] = unit(middle[:, NORMAL])
        # Far outside the scene, as on a vast ground plane, edges may be longer.
        length /= (
            np.maximum(np.linalg.norm(middle[:, POSITION] - center, axis=1) / radius / 2, 1) ** 2
        )
        tested = np.flatnonzero((length > SHORTEST) & (ends[:, 1] >= settled))
        found = lighting(mesh, middle[tested], face[tested])
        shown = (np.sqrt(np.clip(x, 0, 1.5)) for x in (found, light[ends[tested]].mean(axis=1)))
        error = np.abs(np.subtract(*shown)).max(axis=1)
        priority = np.zeros(len(ends))
        priority[tested] = np.where(error > TOLERANCE, error * length[tested], 0)
        priority[length > LONGEST] = np.inf
        # Each marked edge brings about one more with it, and later rounds need their share.
        most = budget // (2 * min(ROUNDS - done, 5))
        marked = priority > (np.sort(priority)[-most - 1] if most < len(ends) else 0)
        marked |= (priority == np.inf) & (budget > 0)
        settled = len(light) if marked.sum() == np.count_nonzero(priority) else settled
        # A face that is split anywhere is split on its longest edge too, or it would leave slivers.
        longest = np.take_along_axis(edges, np.argmax(length[edges], axis=1)[:, None], 1)[:, 0]
        for _ in range(2):
            marked[longest[marked[edges].any(axis=1)]] = True

        index = np.where(marked, len(light) + np.cumsum(marked) - 1, -1)
        light = np.vstack([light, lighting(mesh, middle[marked], face[marked])])
        mesh = Triangles(np.vstack([mesh.vertices, middle[marked]]), mesh.faces, mesh.origins)
        mesh = _bisected(mesh, index[edges], length[edges])
        budget = max(0, budget - marked.sum())
        yield mesh, light
