"""Reads the objects and parameters of a loaded scene."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import mitsuba as mi
import numpy as np

# Parameters that steer Mitsuba's sampling and leave the light in the scene as it is.
SAMPLING_HINTS = ("sampling_weight", "silhouette_sampling_weight")


@dataclass
class Node:
    """A Mitsuba object with its own parameters and the objects that it refers to."""

    object: mi.Object
    values: dict[str, Any] = field(default_factory=dict)
    children: list[tuple[str, Node]] = field(default_factory=list)

    def child(self, name: str) -> Node | None:
        return next((node for key, node in self.children if key == name), None)

    def all_values(self) -> dict[str, Any]:
        """The parameters of the object and of all below it, by dotted path."""
        values = dict(self.values)
        for name, child in self.children:
            values |= {f"{name}.{key}": value for key, value in child.all_values().items()}
        return values


def as_array(value: Any) -> Any:
    """A transform's matrix; any other parameter as it is."""
    return value.matrix if "Transform" in type(value).__name__ else value


def read_graph(scene: mi.Scene) -> Node:
    """The scene without its sensors and integrator.

    Unlike ``mi.traverse``, this lists a shared object under each of its users.
    """
    nodes: dict[mi.Object, Node] = {}

    def read(source: mi.Object) -> Node:
        if source not in nodes:
            node = nodes[source] = Node(source)
            reader = Reader(node)
            source.traverse(reader)
            node.children = [(name, read(child)) for name, child in reader.objects]
        return nodes[source]

    class Reader(mi.TraversalCallback):
        def __init__(self, node: Node) -> None:
            super().__init__()
            self.node = node
            self.objects: list[tuple[str, mi.Object]] = []

        def put(self, name: str, value: Any, flags: int, cpptype: Any = None) -> None:
            if isinstance(value, mi.Object):
                self.put_object(name, value, flags)
            else:
                self.put_value(name, value, flags, cpptype)

        def put_value(self, name: str, value: Any, flags: int, cpptype: Any) -> None:
            if name not in SAMPLING_HINTS:
                owner = self.node.object
                in_cpp = cpptype is not None
                self.node.values[name] = mi.get_property(value, cpptype, owner) if in_cpp else value

        def put_object(self, name: str, value: mi.Object | None, flags: int) -> None:
            if value is not None and not isinstance(value, mi.Sensor | mi.Integrator):
                self.objects.append((name, value))

    root = read(scene)
    nodes.clear()  # the closures above outlive this call, and must not keep the scene alive
    return root


def shape_nodes(node: Node) -> list[Node]:
    """All shapes and instances, with the members of shape groups in place of the groups."""
    shapes = []
    for _, child in node.children:
        if isinstance(child.object, mi.Shape):
            shapes += shape_nodes(child) or [child]
    return shapes


def triangles(mesh: mi.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Vertex positions (V, 3) and faces (F, 3)."""
    positions = np.array(mesh.vertex_positions_buffer()).reshape(-1, 3)
    return positions, np.array(mesh.faces_buffer()).reshape(-1, 3)
