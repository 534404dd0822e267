"""Tells cheaply, before every frame, whether a scene may have changed."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import variable_indices

from .graph import Node, as_array

# Recording a kernel replaces constants by new variables, so short arrays are known by value.
LONGEST_BY_VALUE = 1


class SceneState:
    """The identity of a scene's parameters at one moment. It keeps no reference to the scene."""

    def __init__(self, graph: Node) -> None:
        # While these live, neither Python nor Dr.Jit can reuse their ids and indices.
        self._held: list[Any] = []
        self.marks = [self._marks(node) for node in dict.fromkeys(graph.descendants())]

    def _marks(self, node: Node) -> list[Any]:
        # A plugin written in Python may keep what it does not expose in attributes.
        attributes = getattr(node.object, "__dict__", {})
        values = [*node.values.values(), *node.hints.values(), *attributes.values()]
        objects = [node.object, *(child.object for _, child in node.children)]
        return [self._mark(as_array(value)) for value in (*objects, *values)]

    def _mark(self, value: Any) -> Any:
        if isinstance(value, dr.ArrayBase) and dr.is_jit_v(value):
            flat = value.array if dr.is_tensor_v(value) else value
            if dr.width(flat) > LONGEST_BY_VALUE:
                self._held.append(dr.copy(value))
                return dr.shape(value), variable_indices(value)
        if isinstance(value, dr.ArrayBase | np.ndarray):
            return np.array(value).tobytes()
        if isinstance(value, list | tuple):
            return [self._mark(item) for item in value]
        if isinstance(value, mi.Object):
            self._held.append(value)
            return id(value)
        return repr(value)

    def same_as(self, other: SceneState | None) -> bool:
        return other is not None and self.marks == other.marks
