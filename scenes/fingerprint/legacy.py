"""Checks a scene against the fingerprint in a cache of formats 1 to 3. Nothing writes these now.

Their tables hold exposed parameters and moments of the meshes, beside 512 rays and what they hit.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import MESH_PARAMETERS, mesh_arrays
from neural_radiosity.scenes.graph import Node, distant_and_point_lights, shape_nodes

from .digests import BLOCK, blocks
from .tables import Fingerprint, tables_differ

# The number of columns of each table. Rows have no order.
TABLES = {"meshes": 16, "shapes": 2, "materials": 2, "lights": 2, "placement": 18, "probes": 12}
GOLDEN_ANGLE = 2.399963  # its multiples repeat no pattern of an array
# Rays that graze an edge may end differently on another machine.
PROBE_MISMATCH_LIMIT = 0.02
# A BSDF's sample depends on the tangents of a mesh, which differ between Mitsuba versions.
BSDF_COLUMNS = slice(8, 11)


def _summary(name: str, value: Any = ()) -> np.ndarray:
    """Magnitude and a fixed projection of an array, both weighted by its name."""
    weight = 1 + zlib.crc32(name.encode()) / 2**32
    squares, projection, wave = 0.0, 0.0, np.zeros(0, complex)
    for index, block in enumerate(blocks(value)):
        wave = wave if index else np.exp(1j * GOLDEN_ANGLE * np.arange(1, len(block) + 1))
        squares += np.einsum("i,i", block, block)
        shift = np.exp(1j * GOLDEN_ANGLE * BLOCK * index)
        projection += (shift * np.einsum("i,i", wave[: len(block)], block)).real
    if squares == 0:
        return np.array([0, weight])
    return weight * np.array([np.log(squares) / 2, projection / np.sqrt(squares)])


class _Signatures:
    """Two numbers per object that change with its kind and with each parameter below it."""

    def __init__(self) -> None:
        self.known: dict[int, np.ndarray] = {}

    def own(self, node: Node) -> np.ndarray:
        kind = _summary(node.object.class_name())
        return kind + sum(_summary(name, v) for name, v in sorted(node.values.items()))

    def whole(self, node: Node | None) -> np.ndarray:
        if node is None:
            return np.zeros(2)
        if id(node) not in self.known:
            below = (_summary(name)[1] * self.whole(n) for name, n in node.children)
            self.known[id(node)] = self.own(node) + sum(below)
        return self.known[id(node)]

    def material(self, shape: Node) -> np.ndarray:
        attributes = sum(
            _summary(name, value)
            for name, value in sorted(shape.values.items())
            if name.startswith(("vertex_", "face_")) and name not in MESH_PARAMETERS
        )
        return self.whole(shape.child("bsdf")) + attributes


def _triangle_sums(mesh: mi.Mesh) -> np.ndarray:
    """Sums over triangles, which stay the same when Mitsuba merges meshes."""
    arrays = mesh_arrays(mesh)
    positions, faces, uv = arrays.positions, arrays.faces, arrays.texcoords
    a, b, c = (positions[faces[:, corner]].astype(np.float64) for corner in range(3))
    centres, normals = (a + b + c) / 3, np.cross(b - a, c - a) / 2
    areas = np.linalg.norm(normals, axis=1)
    uses = np.bincount(faces.ravel(), minlength=len(positions))[:, None] / 3
    return np.hstack([
        len(faces), areas.sum(), (areas * np.square(centres).sum(axis=1)).sum(),
        (areas[:, None] * centres).sum(axis=0), centres.sum(axis=0), normals.sum(axis=0),
        (uses * uv).sum(axis=0) if len(uv) else (0, 0),
        (uses * np.square(uv)).sum() if len(uv) else 0,
        len(faces) * bool(len(arrays.normals)),
    ])  # fmt: skip


def _mesh_row(sums: np.ndarray) -> np.ndarray:
    """Triangle sums as numbers of order one."""
    faces, area = np.maximum(sums[:2], 1e-30)
    centre = sums[3:6] / area
    spread = np.sqrt(max(sums[2] / area - centre @ centre, 0) + area)
    length = spread + 0.1 * np.linalg.norm(centre)
    return np.hstack([
        np.log([faces, area, spread]), centre / length, sums[6:9] / faces / length,
        sums[9:12] / area, np.arcsinh(sums[12:] / faces),
    ])  # fmt: skip


def _parameter_tables(root: Node) -> Fingerprint:
    signatures = _Signatures()
    rows: dict[str, list[np.ndarray]] = defaultdict(list)
    meshes_by_look: dict[tuple[float, ...], list[np.ndarray]] = defaultdict(list)
    for shape in shape_nodes(root):
        material, light = signatures.material(shape), signatures.whole(shape.child("emitter"))
        rows["materials"].append(material)
        if light.any():
            rows["lights"].append(light)
        if shape.object.is_mesh():
            meshes_by_look[tuple(material + light)].append(_triangle_sums(shape.object))
        else:
            rows["shapes"].append(signatures.own(shape))
            both = signatures.own(shape) * (1 + np.cos(material + light) / 2)
            rows["placement"].append(np.hstack([both, np.zeros(TABLES["meshes"])]))

    groups = {look: np.sum(sums, axis=0) for look, sums in meshes_by_look.items()}
    for look, sums in groups.items():
        row = _mesh_row(sums)
        rows["placement"].append(np.hstack([look + row.sum(), row]))
    if groups:
        rows["meshes"].append(_mesh_row(np.sum(list(groups.values()), axis=0)))
    rows["materials"] = list(np.unique(np.reshape(rows["materials"], (-1, 2)), axis=0))
    rows["lights"] += map(signatures.whole, distant_and_point_lights(root))
    return {name: np.reshape(rows[name], (-1, TABLES[name])) for name in TABLES if name != "probes"}


def _probe(scene: mi.Scene, rays: np.ndarray) -> np.ndarray:
    """Rays (N, 6) beside what they hit. This sees properties that Mitsuba does not expose."""
    columns = np.ascontiguousarray(rays.T, np.float32)
    with dr.suspend_grad():
        si = scene.ray_intersect(mi.Ray3f(mi.Point3f(columns[:3]), mi.Vector3f(columns[3:])))
        sample, weight = si.bsdf().sample(mi.BSDFContext(), si, 0.37, mi.Point2f(0.61, 0.23))
        emission = dr.mean(si.emitter(scene).eval(si))
        found = [si.t, si.wi.z + 2, dr.mean(weight), sample.pdf, sample.wo.z + 2, emission]
        found = [value & si.is_valid() for value in found]
        dr.eval(found)
    return np.column_stack([rays, *(np.broadcast_to(value, len(rays)) for value in found)])


def differences(known: Fingerprint, graph: Node, same_mitsuba: bool) -> list[str]:
    """Which of "geometry", "materials" and "lights" differ between ``known`` and the scene."""
    current = _parameter_tables(graph)

    def changed(table: str) -> bool:
        return tables_differ(known[table], current[table])

    found = ["geometry"] if changed("meshes") or changed("shapes") else []
    found += [table for table in ("materials", "lights") if changed(table)]
    if found:
        return found
    probes = known["probes"]
    answers = _probe(graph.object, probes[:, :6])
    same = np.isclose(probes, answers, rtol=1e-2, atol=0, equal_nan=True)
    same[:, BSDF_COLUMNS] |= not same_mitsuba
    if changed("placement") or np.mean(~same.all(axis=1)) > PROBE_MISMATCH_LIMIT:
        return ["geometry or materials"]
    return []
