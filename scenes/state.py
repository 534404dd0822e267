"""Tells cheaply, before every frame, whether a scene may have changed."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import is_mesh_geometry, variable_indices

from .fingerprint.probes import Prober
from .graph import Node, as_array

# Recording a kernel replaces constants by new variables, so short arrays are known by value.
LONGEST_BY_VALUE = 1
# The parameters of a light that say where it is, rather than what it emits.
PLACEMENT = ("to_world", "position")


class SceneState:
    """The identity of a scene's parameters at one moment. It keeps no reference to the scene."""

    def __init__(self, graph: Node, earlier: SceneState | None = None) -> None:
        # While these live, neither Python nor Dr.Jit can reuse their ids and indices.
        self._held: list[Any] = []
        self._baked: list[Any] = []  # what recorded kernels hold as constants
        # By their variables. Each is read only once, since that waits for the device.
        self._numbers: dict[tuple[int, ...], np.ndarray] = {}
        self._known = {} if earlier is None else earlier._numbers
        nodes = dict.fromkeys(graph.descendants())
        self.marks = {node.object: self._marks(node) for node in nodes}
        self._known = {}
        # A Python plugin may also keep state out of sight, so its results are watched too.
        probed = mi.BSDF | mi.Emitter | mi.Volume
        users = (n for n in nodes if isinstance(n.object, probed) and n.has_python())
        self._probed = {node.object: self._probe(node) for node in users}
        for source, (_, results) in self._probed.items():
            self.marks[source]["probes"] = results
        if any(each.class_name() == "DirectionalEmitter" for each in graph.object.emitters()):
            self._baked.append(repr(graph.object.bbox()))

    def _probe(self, node: Node) -> tuple[list[Any], bytes]:
        """What the object and those below it list, and what it gives for fixed inputs."""
        listed = [dict(self.marks[each.object]) for each in (node, *node.descendants())]
        return listed, Prober().digest(node.object).tobytes()

    def _marks(self, node: Node) -> dict[str, Any]:
        # A plugin written in Python may keep what it does not expose in attributes.
        attributes = {f".{k}": v for k, v in getattr(node.object, "__dict__", {}).items()}
        values = node.values | node.hints | attributes | {"": [n.object for _, n in node.children]}
        if isinstance(node.object, mi.Volume):  # a grid's largest value is such a constant
            self._baked.append(node.object.max())
        marks = {name: self._mark(as_array(value)) for name, value in values.items()}
        if isinstance(node.object, mi.PhaseFunction):
            self._baked.append(marks)
        return marks

    def _mark(self, value: Any) -> Any:
        if isinstance(value, dr.ArrayBase) and dr.is_jit_v(value):
            flat = value.array if dr.is_tensor_v(value) else value
            self._baked.append(dr.shape(value))
            detached = dr.detach(dr.copy(value))
            self._held.append(detached)
            variables = tuple(variable_indices(detached))
            if dr.width(flat) > LONGEST_BY_VALUE:
                return variables
            numbers = self._known.get(variables)
            if numbers is None:
                numbers = np.array(dr.copy(value))  # in place, that would end its being a constant
            self._numbers[variables] = numbers
            self._baked.append(numbers.any())  # principled switches off lobes of weight zero
            return numbers.tobytes()
        if isinstance(value, list | tuple):
            return [self._mark(item) for item in value]
        if isinstance(value, mi.Object):
            self._held.append(value)
            mark: Any = id(value)
        elif isinstance(value, dr.ArrayBase | np.ndarray):
            mark = np.array(value).tobytes()
        else:
            mark = repr(value)
        self._baked.append(mark)
        return mark

    def same_as(self, other: SceneState | None) -> bool:
        return other is not None and self.marks == other.marks

    def same_objects(self, other: SceneState) -> bool:
        return self.marks.keys() == other.marks.keys()

    def same_kernels(self, other: SceneState | None) -> bool:
        """Whether kernels that were recorded for one serve the other."""
        if other is None or not self.same_objects(other) or self._baked != other._baked:
            return False
        # Results that change while nothing listed does come from a constant, or a hidden array.
        pairs = ((mine, other._probed[source]) for source, mine in self._probed.items())
        return all(mine[0] != theirs[0] or mine[1] == theirs[1] for mine, theirs in pairs)

    def changed(self, other: SceneState) -> set[mi.Object]:
        """The objects whose own parameters differ."""
        return {key for key, marks in self.marks.items() if marks != other.marks.get(key)}

    def has_moved(self, other: SceneState) -> bool:
        """Whether a shape or a light of the same scene is in another place."""
        return any(
            is_geometry(source, name) and mark != other.marks[source][name]
            for source in self.changed(other)
            for name, mark in self.marks[source].items()
        )


def is_geometry(source: mi.Object, name: str) -> bool:
    """Whether a parameter says where a shape or a light is. A mesh's others are its attributes."""
    if isinstance(source, mi.Shape):
        return not source.is_mesh() or is_mesh_geometry(source, name)
    return isinstance(source, mi.Emitter) and name in PLACEMENT
