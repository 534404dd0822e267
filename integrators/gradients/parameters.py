"""Decides who differentiates the parameters that take gradients, and sorts their objects."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.internals import fixed_parameters
from neural_radiosity.options import Options
from neural_radiosity.provider import Light
from neural_radiosity.scenes.graph import Node, objects_of, shape_nodes
from neural_radiosity.transport.depth import bounces_allowed
from neural_radiosity.transport.features import has_delta_emitter

from .attachment import (
    attached,
    attached_lamp_places,
    attached_shapes,
    attaches_geometry,
    attaches_media,
    attaches_more_than_lamp_places,
    is_lamp_place,
    needs_mitsuba,
)
from .lobes import DARKEST_ALBEDO, AttachedObjects

LAMBERTIAN = ("SmoothDiffuse", "TwoSidedBRDF")  # the classes of a purely diffuse material


def _refuse(what: str, remedy: str) -> None:
    raise NeuralRadiosityError(f"neural_radiosity cannot differentiate {what}. {remedy}")


def require_differentiable(graph: Node) -> None:
    for node, name in attached(graph):
        if name in fixed_parameters(node.object) and not is_lamp_place(node, name):
            parameter = f"'{name}' of {node.object.id() or node.object.class_name()}"
            _refuse(f"{parameter}, and nor can Mitsuba", "Leave it out of the optimiser.")
    # A sample does not say which part of its probability is due to the mask.
    specular = mi.BSDFFlags.DeltaReflection | mi.BSDFFlags.DeltaTransmission
    for node in graph.descendants():
        is_specular = isinstance(node.object, mi.BSDF) and node.object.flags() & specular
        if is_specular and _attaches(node, "opacity") and _attaches(node, "weight"):
            _refuse(
                "an opacity and a blend's weight at once in a material with mirror or glass lobes",
                "Optimise them in turns.",
            )


def moves_camera(sensor: mi.Sensor) -> bool:
    return any(dr.grad_enabled(value) for _, value in mi.traverse(sensor).items())


def mitsuba_integrator(light: Light, options: Options) -> str | None:
    """The one of Mitsuba's integrators that must take the gradient, if ours cannot."""
    graph = light.snapshot.graph
    media = objects_of(graph, mi.Medium)
    if media and attaches_geometry(graph):
        _refuse(
            "geometry in a scene with media, and nor can Mitsuba",
            "Take the media out, or keep shapes and lamps in their places.",
        )
    if not (light.solution.is_empty or needs_mitsuba(graph, options)):
        return None
    if attached_shapes(graph):
        return "prb_projective"
    # No path of prb reaches a point-like lamp behind a cut-out. Ours take a bounce for that.
    passes = light.solution.features.transparent_shadows
    passes &= bounces_allowed(options.max_depth) > 1
    return "prbvolpath" if media or (passes and has_delta_emitter(graph.object)) else "prb"


def _may_be_dark(material: Node) -> bool:
    colours = (v for key, v in material.all_values().items() if not key.endswith("to_uv"))
    return any(np.min(np.array(dr.detach(colour))) < DARKEST_ALBEDO for colour in colours)


def _holds(material: Node, kind: str) -> bool:
    return any(node.object.class_name() == kind for node in (material, *material.descendants()))


def _attaches(material: Node, texture: str) -> bool:
    """Whether a ``texture`` of that name takes gradients, in the material or in one within it."""
    found = (node.child(texture) for node in (material, *material.descendants()))
    return any(each is not None and any(attached(each)) for each in found)


def _may_vary_opacity(material: Node) -> bool:
    hides_weights = material.has_python() and _holds(material, "MaskBSDF")
    return hides_weights or _attaches(material, "opacity")


def attached_objects(graph: Node) -> AttachedObjects:
    materials: dict[mi.BSDF, bool] = {}
    some_dark = False
    for shape in shape_nodes(graph):
        bsdf = shape.child("bsdf")
        # A shape's attributes reach the picture through its material.
        own = any(dr.grad_enabled(value) for value in shape.values.values())
        own |= any(isinstance(n.object, mi.Texture) and any(attached(n)) for _, n in shape.children)
        # The weights of a Python plugin may take gradients without being listed.
        if bsdf is not None and bsdf.has_python():
            materials[bsdf.object] = False
        elif bsdf is not None and (own or any(attached(bsdf))):
            kinds = (each.class_name() for each in (bsdf.object, *objects_of(bsdf, mi.BSDF)))
            materials[bsdf.object] = all(kind in LAMBERTIAN for kind in kinds)
            some_dark |= materials[bsdf.object] and (own or _may_be_dark(bsdf))
    nodes = dict.fromkeys(graph.descendants())
    lights = (node for node in nodes if isinstance(node.object, mi.Emitter))
    return AttachedObjects(
        lambertian=tuple(each for each, lambertian in materials.items() if lambertian),
        some_dark=some_dark,
        other_materials=tuple(each for each, lambertian in materials.items() if not lambertian),
        masks=tuple(n.object for n in nodes if n.object in materials and _may_vary_opacity(n)),
        blends=tuple(n.object for n in nodes if n.object in materials and _holds(n, "BlendBSDF")),
        lights=any(node.has_python() or attaches_more_than_lamp_places(node) for node in lights),
        lamp_places=bool(attached_lamp_places(graph)),
        shapes=attached_shapes(graph),
        media=attaches_media(graph),
    )
