"""Tells cheaply, before every frame, whether a scene may have changed."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from .graph import Node, as_array, read_graph


class SceneState:
    """The identity of a scene's parameters at one moment. It keeps no reference to the scene."""

    def __init__(self, scene: mi.Scene) -> None:
        self.marks: list[Any] = []
        # While a copy lives, Dr.Jit can neither overwrite an array nor reuse its index.
        self._copies: list[Any] = []
        self._objects: list[mi.Object] = []
        seen: set[int] = set()
        for _, child in read_graph(scene).children:
            self._add(child, seen)

    def _add(self, node: Node, seen: set[int]) -> None:
        if id(node) in seen:
            return
        seen.add(id(node))
        self._objects.append(node.object)
        self.marks.append(id(node.object))
        for value in node.values.values():
            value = as_array(value)
            if value is not None and dr.is_jit_v(value):
                self._copies.append(dr.copy(value))
                self.marks.append(dr.detail.collect_indices(value))
            else:
                self.marks.append(
                    np.array(value).tobytes() if isinstance(value, dr.ArrayBase) else repr(value)
                )
        for _, child in node.children:
            self._add(child, seen)

    def same_as(self, other: SceneState | None) -> bool:
        return other is not None and self.marks == other.marks
