"""Recognises a scene by its geometry, materials and lights.

A hash would change with the last bit of a vertex, and so between machines and Mitsuba versions.
A fingerprint is a few tables of digests instead, compared with a tolerance. Each object gives its
parameters, which are exact, and its answers to probes, which show what has no parameter.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import is_flipped, is_mesh_geometry, referred_name
from neural_radiosity.scenes.graph import SENSOR_MEDIUM, Node, distant_and_point_lights, shape_nodes

from .digests import SIZE, array_digest, mesh_digest, tag
from .probes import Prober

Fingerprint = dict[str, np.ndarray]
# Digests by their kind and by the objects on whose parameters they depend.
Digests = dict[tuple[str, tuple["mi.Object", ...]], np.ndarray]

# The number of columns of each table. Rows have no order.
TABLES = dict.fromkeys(("geometry", "materials", "lights", "placement"), SIZE)
TOLERANCE = 1e-5  # above the rounding of single precision, and below any visible edit
# CUDA interpolates textures with 8 fractional bits, which moves a digest by up to 2.4e-4.
CROSS_BACKEND_TOLERANCE = 1e-3


def _box_digest(source: mi.Shape | mi.Volume) -> np.ndarray:
    box = source.bbox()
    return array_digest([box.min, box.max])


class _Digester:
    """The digests of a scene's objects, each worked out once."""

    def __init__(self, known: Digests) -> None:
        self.prober = Prober()
        self.known = known

    def once(
        self, kind: str, objects: Iterable[mi.Object], work: Callable[[], np.ndarray]
    ) -> np.ndarray:
        key = kind, tuple(objects)
        if key not in self.known:
            self.known[key] = work()
        return self.known[key]

    def own(self, node: Node, skipped: tuple[str, ...] = ()) -> np.ndarray:
        values = sorted(item for item in node.values.items() if item[0] not in skipped)
        return sum((tag(name) * array_digest(value) for name, value in values), np.zeros(SIZE))

    def parameters(self, node: Node) -> np.ndarray:
        """Those of the object and of all below it."""
        digest = self.own(node) + tag(referred_name(node.object))
        if isinstance(node.object, mi.Volume):  # no probe of its material passes through it
            digest += _box_digest(node.object) + self.prober.digest(node.object)
        if isinstance(node.object, mi.PhaseFunction):
            digest += tag(node.object.class_name())
        return digest + sum(tag(name) / 1.5 * self.parameters(n) for name, n in node.children)

    def whole(self, node: Node | None) -> np.ndarray:
        if node is None:
            return np.zeros(SIZE)

        def work() -> np.ndarray:
            # A light of weight zero is never sampled, and a point light then gives no light.
            unsampled = node.hints.get("sampling_weight") == 0
            kind = tag(f"{node.object.class_name()} {unsampled}")
            return kind + self.parameters(node) + self.prober.digest(node.object)

        return self.once("whole", (each.object for each in (node, *node.descendants())), work)

    def material(self, shape: Node) -> np.ndarray:
        digest = self.whole(shape.child("bsdf"))
        for name, child in shape.children:
            if isinstance(child.object, mi.Texture):  # an attribute of the shape
                digest = digest + tag(name) * self.parameters(child)
            elif isinstance(child.object, mi.Medium):
                digest = digest + tag(name) * self.whole(child)
        if not shape.object.is_mesh():
            return digest
        geometry = tuple(name for name in shape.values if is_mesh_geometry(shape.object, name))
        return digest + self.own(shape, geometry)

    def form(self, node: Node) -> np.ndarray:
        """The geometry of a shape that is no mesh."""
        shape = node.object
        kind = tag(f"{shape.class_name()} {is_flipped(shape)}")
        return kind + self.own(node) + _box_digest(shape) + self.prober.digest(shape)


def _is_group(node: Node) -> bool:
    return isinstance(node.object, mi.Shape) and bool(shape_nodes(node))


def _rows(parent: Node, digests: _Digester) -> dict[str, list[np.ndarray]]:
    """The table rows of the shapes of a scene or of a shape group."""
    rows: dict[str, list[np.ndarray]] = defaultdict(list)
    shapes = [node for _, node in parent.children if isinstance(node.object, mi.Shape)]
    groups = {node.object.id(): node for node in shapes if _is_group(node)}
    contents: dict[str, dict[str, list[np.ndarray]]] = {}
    meshes_by_look: dict[tuple[float, ...], list[mi.Mesh]] = defaultdict(list)

    def add(form: np.ndarray, look: np.ndarray) -> None:
        rows["geometry"].append(form)
        rows["placement"].append(form + look)

    for shape in (node for node in shapes if not _is_group(node)):
        if (name := referred_name(shape.object)) in groups:
            if name not in contents:
                contents[name] = _rows(groups[name], digests)
                rows["materials"] += contents[name]["materials"]
            forms, placed = (
                _unordered_digest(contents[name][table]) for table in ("geometry", "placement")
            )
            add(digests.own(shape) + forms, placed)
            continue
        material = digests.material(shape)
        light = digests.whole(shape.child("emitter"))
        rows["materials"].append(material)
        if light.any():
            rows["lights"].append(light)
        if shape.object.is_mesh():
            meshes_by_look[tuple(material + light)].append(shape.object)
        else:
            add(
                digests.once("form", [shape.object], partial(digests.form, shape)), material + light
            )
    for look, meshes in meshes_by_look.items():
        add(digests.once("meshes", meshes, partial(mesh_digest, meshes)), np.array(look))
    return rows


def _unordered_digest(rows: list[np.ndarray]) -> np.ndarray:
    """One digest of unordered rows. A plain sum would miss an exchange between two of them."""
    return np.sin(rows).sum(axis=0) / np.sqrt(len(rows))


def take_fingerprint(graph: Node, known: Digests) -> Fingerprint:
    digests = _Digester(known)
    rows = _rows(graph, digests)
    rows["materials"] += (
        digests.whole(node) for name, node in graph.children if name == SENSOR_MEDIUM
    )
    rows["lights"] += map(digests.whole, distant_and_point_lights(graph))
    tables = {name: np.reshape(rows[name], (-1, SIZE)) for name in TABLES}
    return tables | {"materials": np.unique(tables["materials"], axis=0)}


def tables_differ(old: np.ndarray, new: np.ndarray, tolerance: float = TOLERANCE) -> bool:
    old = np.sort(old, axis=0)
    new = np.sort(new, axis=0)
    return old.shape != new.shape or not np.allclose(old, new, rtol=0, atol=tolerance)


def differences(
    known: Fingerprint, current: Fingerprint, tolerance: float = TOLERANCE
) -> list[str]:
    """Which of "geometry", "materials" and "lights" differ."""
    found = [name for name in TABLES if tables_differ(known[name], current[name], tolerance)]
    if found == ["placement"]:  # the same shapes and materials, paired in another way
        return ["geometry or materials"]
    return [name for name in found if name != "placement"]
