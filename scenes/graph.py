"""Reads the objects and parameters of a loaded scene."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.internals import Members, member_reader, referred_name

# Parameters that steer Mitsuba's sampling and leave the light in the scene as it is.
SAMPLING_HINTS = ("sampling_weight", "silhouette_sampling_weight")
SENSOR_MEDIUM = "medium of a sensor"  # as the name of a scene's child


@dataclass(eq=False)
class Node:
    """A Mitsuba object with its own parameters and the objects that it refers to."""

    object: mi.Object
    values: dict[str, Any]
    hints: dict[str, Any]
    children: list[tuple[str, Node]]

    @property
    def is_python(self) -> bool:
        """Whether it is a plugin written in Python, which may have state that it does not list."""
        return hasattr(self.object, "__dict__") and not type(self.object).__module__.startswith(
            "mitsuba."
        )

    def has_python(self) -> bool:
        return any(node.is_python for node in (self, *self.descendants()))

    def child(self, name: str) -> Node | None:
        return next((node for key, node in self.children if key == name), None)

    def all_values(self) -> dict[str, Any]:
        """The parameters of the object and of all below it, by dotted path."""
        values = dict(self.values)
        for name, child in self.children:
            values |= {f"{name}.{key}": value for key, value in child.all_values().items()}
        return values

    def descendants(self) -> Iterator[Node]:
        for _, child in self.children:
            yield child
            yield from child.descendants()


def as_array(value: Any) -> Any:
    """A transform's matrix; any other parameter as it is."""
    return value.matrix if "Transform" in type(value).__name__ else value


def _read(
    source: mi.Object, members: Callable[[mi.Object], Members], known: dict[mi.Object, Node]
) -> Node:
    if source not in known:
        values, objects = members(source)
        hints = {name: values.pop(name) for name in SAMPLING_HINTS if name in values}
        children = [
            (name, _read(child, members, known))
            for name, child in objects
            if not isinstance(child, mi.Sensor | mi.Integrator)
        ]
        known[source] = Node(source, values, hints, children)
    return known[source]


def read_graph(scene: mi.Scene) -> Node:
    """The scene without its sensors and integrator, but with the sensors' media.

    Unlike ``mi.traverse``, this lists a shared object under each of its users.
    """
    try:
        members = member_reader()
        known: dict[mi.Object, Node] = {}
        root = _read(scene, members, known)
    except UnicodeDecodeError as error:
        name = error.object.decode(errors="replace")
        raise NeuralRadiosityError(
            f"The id '{name}' in the scene is not UTF-8, which Mitsuba's Python interface needs. "
            "Save the scene file as UTF-8."
        ) from None
    # A medium that is only declared plays no part.
    root.children = [pair for pair in root.children if not isinstance(pair[1].object, mi.Medium)]
    media = dict.fromkeys(sensor.get_medium() for sensor in scene.sensors())
    root.children += [
        (SENSOR_MEDIUM, _read(each, members, known)) for each in media if each is not None
    ]
    return root


def objects_of(graph: Node, kind: type) -> list[Any]:
    found = (node.object for node in graph.descendants() if isinstance(node.object, kind))
    return list(dict.fromkeys(found))


def shape_nodes(node: Node) -> list[Node]:
    """All shapes and instances, with the members of shape groups in place of the groups."""
    shapes = []
    for _, child in node.children:
        if isinstance(child.object, mi.Shape):
            shapes += shape_nodes(child) or [child]
    return shapes


def is_group(node: Node) -> bool:
    return node.object.class_name().startswith("ShapeGroup")


def instanced_groups(graph: Node) -> dict[Node, Node | None]:
    """The group of each instance, or None where it cannot be told by its id."""
    shapes = list(dict.fromkeys(node for _, node in graph.children))
    by_id: dict[str, Node | None] = {}
    for group in filter(is_group, shapes):
        name = group.object.id()
        by_id[name] = group if name and name not in by_id else None
    instances = (node for node in shapes if node.object.class_name() == "Instance")
    return {node: by_id.get(referred_name(node.object)) for node in instances}


def distant_and_point_lights(root: Node) -> list[Node]:
    """The emitters that belong to no shape."""
    emitters = (node for _, node in root.children if isinstance(node.object, mi.Emitter))
    return [node for node in emitters if node.object.get_shape() is None]
