"""Finds the parameters of a scene that take gradients."""

from __future__ import annotations

from collections.abc import Iterator

import drjit as dr
import mitsuba as mi

from neural_radiosity.scenes.graph import Node
from neural_radiosity.scenes.media import scatters
from neural_radiosity.scenes.state import is_geometry


def attached(node: Node) -> Iterator[tuple[Node, str]]:
    """The parameters, at or below ``node``, that take gradients."""
    for each in (node, *node.descendants()):
        yield from ((each, name) for name, value in each.values.items() if dr.grad_enabled(value))


def is_being_optimised(graph: Node) -> bool:
    with dr.resume_grad():
        return any(attached(graph))


def attaches_geometry(graph: Node) -> bool:
    return any(is_geometry(node.object, name) for node, name in attached(graph))


def involves_media(graph: Node) -> bool:
    """Whether a gradient must follow light through media."""
    media = (node for node in graph.descendants() if isinstance(node.object, mi.Medium))
    return scatters(graph) or any(any(attached(node)) for node in media)


def bypasses_cache(graph: Node, max_depth: int) -> bool:
    """Whether the scene is being optimised, and one of Mitsuba's integrators takes its gradient."""
    if not is_being_optimised(graph):
        return False
    with dr.resume_grad():
        return max_depth >= 0 or attaches_geometry(graph) or involves_media(graph)
