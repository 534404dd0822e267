"""The shapes of a scene as triangles in world space."""

from __future__ import annotations

from dataclasses import dataclass, replace

import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import is_flipped, mesh_arrays
from neural_radiosity.scenes.graph import Node, instanced_groups, is_group

SEGMENTS = 64  # around a sphere, a cylinder or a disk
# the columns of a vertex
POSITION = slice(0, 3)
NORMAL = slice(3, 6)
UV = slice(6, 8)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


@dataclass
class Triangles:
    """They wind anticlockwise about their normals."""

    vertices: np.ndarray  # (V, 8)
    faces: np.ndarray  # (F, 3)
    origins: np.ndarray  # (F, 2): the index of each one's part, and of its face in Mitsuba's mesh

    @staticmethod
    def joined(meshes: list[Triangles]) -> Triangles:
        starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
        return Triangles(
            np.concatenate([mesh.vertices for mesh in meshes]),
            np.concatenate(
                [mesh.faces + start for mesh, start in zip(meshes, starts, strict=False)]
            ),
            np.concatenate([mesh.origins for mesh in meshes]),
        )

    def corners(self) -> np.ndarray:
        return self.vertices[:, POSITION][self.faces]

    def face_of_each_vertex(self) -> np.ndarray:
        """The index of one of its faces."""
        faces = np.zeros(len(self.vertices), int)
        faces[self.faces] = np.arange(len(self.faces))[:, None]
        return faces

    def face_normals(self) -> np.ndarray:
        a, b, c = np.moveaxis(self.corners().astype(float), 1, 0)
        return unit(np.cross(b - a, c - a))

    def selected(self, chosen: np.ndarray) -> tuple[Triangles, np.ndarray]:
        """Some of the faces, and which vertices they have kept."""
        kept, faces = np.unique(self.faces[chosen], return_inverse=True)
        return Triangles(self.vertices[kept], faces.reshape(-1, 3), self.origins[chosen]), kept

    def reversed(self) -> Triangles:
        signs = np.array([1, 1, 1, -1, -1, -1, 1, 1], np.float32)
        return Triangles(self.vertices * signs, self.faces[:, ::-1], self.origins)

    def transformed(self, matrix: np.ndarray) -> Triangles:
        vertices = self.vertices.copy()
        linear = matrix[:3, :3]
        vertices[:, POSITION] = vertices[:, POSITION] @ linear.T + matrix[:3, 3]
        vertices[:, NORMAL] = unit(vertices[:, NORMAL] @ np.linalg.pinv(linear))
        faces = self.faces[:, ::-1] if np.linalg.det(linear) < 0 else self.faces
        return Triangles(vertices, faces, self.origins)

    def with_normals(self) -> Triangles:
        """Where vertices have no normal, each plane through them gets a copy with its own."""
        own = np.asarray(self.vertices[:, NORMAL][self.faces].any(axis=2).all(axis=1))
        normals = np.repeat(self.face_normals() * ~own[:, None], 3, axis=0)
        planes = np.rint(30 * normals + 30).astype(np.int64) @ [1, 64, 64**2]
        keys = self.faces.ravel().astype(np.int64) * 64**3 + planes
        _, first, faces = np.unique(keys, return_index=True, return_inverse=True)
        vertices = self.vertices[self.faces.ravel()[first]]
        flat = normals[first].any(axis=1)
        vertices[flat, NORMAL] = normals[first][flat]
        return Triangles(vertices, faces.reshape(-1, 3), self.origins)


def _triangles(vertices: np.ndarray, faces: np.ndarray) -> Triangles:
    origins = np.column_stack([np.zeros(len(faces), int), np.arange(len(faces))])
    mesh = Triangles(vertices.astype(np.float32), faces.astype(np.int64), origins)
    against = np.einsum("fd,fkd->f", mesh.face_normals(), mesh.vertices[:, NORMAL][faces]) < 0
    mesh.faces[against] = mesh.faces[against, ::-1]
    return mesh


def _matrix(node: Node) -> np.ndarray:
    return np.reshape(node.values["to_world"].matrix, (4, 4)).astype(float)


def _mesh(shape: mi.Mesh) -> Triangles:
    arrays = mesh_arrays(shape)
    vertices = np.zeros((len(arrays.positions), 8))
    for columns, values in (
        (POSITION, arrays.positions),
        (NORMAL, arrays.normals),
        (UV, arrays.texcoords),
    ):
        if len(values):
            vertices[:, columns] = values
    return _triangles(vertices, arrays.faces)


def surface_of_revolution(kind: str) -> Triangles:
    """A unit sphere, cylinder or disk, with Mitsuba's texture coordinates."""
    rings = SEGMENTS // 2 if kind == "Sphere" else 1
    u, v = (
        x.ravel()
        for x in np.meshgrid(np.linspace(0, 1, SEGMENTS + 1), np.linspace(0, 1, rings + 1))
    )
    ring = np.column_stack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u), 0 * u])
    up = np.eye(3)[2]
    ball = ring * np.sin(np.pi * v)[:, None] + np.cos(np.pi * v)[:, None] * up
    columns = {
        "Sphere": (ball, ball, u, v),
        "Cylinder": (ring + v[:, None] * up, ring, u, v),
        "Disk": (ring * v[:, None], 0 * ring + up, v, u),
    }[kind]
    first = np.flatnonzero((u < 1) & (v < 1))[:, None]
    quads = first + np.array([0, 1, SEGMENTS + 2, 0, SEGMENTS + 2, SEGMENTS + 1])
    return _triangles(np.column_stack(columns), quads.reshape(-1, 3))


def _tessellated(node: Node) -> Triangles | None:
    shape = node.object
    if shape.is_mesh():
        mesh = _mesh(shape)
    elif shape.class_name() in ("Sphere", "Cylinder", "Disk"):
        mesh = surface_of_revolution(shape.class_name()).transformed(_matrix(node))
    else:
        return None
    return mesh.reversed() if is_flipped(shape) else mesh


def tessellate(graph: Node) -> tuple[list[Node], Triangles | None, list[str]]:
    """The parts that triangles refer to, the triangles, and the kinds of shape that have none."""
    shapes = [node for _, node in graph.children if isinstance(node.object, mi.Shape)]
    groups = instanced_groups(graph)
    parts: dict[Node, int] = {}
    meshes = []
    missing = []
    for node in (each for each in shapes if not is_group(each)):
        members = [node]
        matrix = np.eye(4)
        if (group := groups.get(node)) is not None:
            members = [child for _, child in group.children]
            matrix = _matrix(node)
        for member in members:
            if (mesh := _tessellated(member)) is None:
                missing.append(member.object.class_name())
                continue
            origins = mesh.origins + np.array([parts.setdefault(member, len(parts)), 0])
            mesh = replace(mesh, origins=origins).transformed(matrix)
            meshes.append(mesh.selected(np.abs(mesh.face_normals()).sum(axis=1) > 0)[0])
    return list(parts), Triangles.joined(meshes) if meshes else None, sorted(set(missing))
