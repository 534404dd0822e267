"""Finds the parameters of a scene that take gradients."""

from __future__ import annotations

from collections.abc import Iterator

import drjit as dr
import mitsuba as mi

from neural_radiosity.options import Options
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


def is_lamp_place(node: Node, name: str) -> bool:
    """Whether a parameter places or aims a point-like lamp."""
    is_delta = isinstance(node.object, mi.Emitter) and node.object.flags() & mi.EmitterFlags.Delta
    return bool(is_delta) and is_geometry(node.object, name)


def attached_lamp_places(graph: Node) -> list[tuple[Node, str]]:
    return [each for each in attached(graph) if is_lamp_place(*each)]


def attaches_more_than_lamp_places(node: Node) -> bool:
    return not all(is_lamp_place(*each) for each in attached(node))


def attached_shapes(graph: Node) -> tuple[mi.Shape, ...]:
    found = (node.object for node, name in attached(graph) if is_geometry(node.object, name))
    return tuple(each for each in dict.fromkeys(found) if isinstance(each, mi.Shape))


def attaches_geometry(graph: Node) -> bool:
    return bool(attached_shapes(graph) or attached_lamp_places(graph))


def attaches_media(graph: Node) -> bool:
    media = (node for node in graph.descendants() if isinstance(node.object, mi.Medium))
    return any(any(attached(node)) for node in media)


def involves_media(graph: Node) -> bool:
    """Whether a gradient must follow light through media."""
    return scatters(graph) or attaches_media(graph)


def needs_mitsuba(graph: Node, options: Options) -> bool:
    """Whether one of Mitsuba's integrators must take the gradient, even where there is a cache.

    The cache holds every bounce and shows the sky, and our adjoints do not scatter in media.
    """
    hides_lamps = options.hide_emitters and bool(attached_shapes(graph))
    return options.max_depth >= 0 or hides_lamps or involves_media(graph)


def bypasses_cache(graph: Node, options: Options) -> bool:
    """Whether the scene is being optimised, and its gradient has no use for a cache."""
    with dr.resume_grad():
        if not any(attached(graph)):
            return False
        return needs_mitsuba(graph, options) or not attaches_more_than_lamp_places(graph)
