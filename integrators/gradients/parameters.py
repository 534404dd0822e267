"""Decides what can be differentiated, and traces adjoint paths with Mitsuba's own film code."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.internals import backpropagator, fixed_parameters
from neural_radiosity.options import Options
from neural_radiosity.provider import Light
from neural_radiosity.scenes.graph import Node, objects_of, shape_nodes
from neural_radiosity.scenes.media import scatters
from neural_radiosity.scenes.state import is_geometry
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.features import has_small_lights
from neural_radiosity.transport.media.surroundings import medium_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution

from .adjoint import DARKEST_ALBEDO, AttachedObjects, differentiate

LAMBERTIAN = ("SmoothDiffuse", "TwoSidedBRDF")  # the classes of a purely diffuse material


def attached(node: Node) -> Iterator[tuple[Node, str]]:
    """The parameters, at or below ``node``, that take gradients."""
    for each in (node, *node.descendants()):
        yield from ((each, name) for name, value in each.values.items() if dr.grad_enabled(value))


def warn_if_attached(graph: Node) -> None:
    if any(attached(graph)):
        warn(
            "No gradient passes through the single samples that an integrator around "
            "neural_radiosity takes. Give mi.render neural_radiosity itself."
        )


def _refuse(what: str, remedy: str) -> None:
    raise NeuralRadiosityError(f"neural_radiosity cannot differentiate {what}. {remedy}")


def _require_differentiable(graph: Node) -> None:
    for node, name in attached(graph):
        if name in fixed_parameters(node.object):
            parameter = f"'{name}' of {node.object.id() or node.object.class_name()}"
            _refuse(f"{parameter}, and nor can Mitsuba", "Leave it out of the optimiser.")


def _mitsuba_integrator(light: Light, sensor: mi.Sensor, options: Options) -> str | None:
    """The one of Mitsuba's integrators that must take the gradient, if ours cannot."""
    graph = light.snapshot.graph
    moves = any(dr.grad_enabled(value) for _, value in mi.traverse(sensor).items())
    moves |= any(is_geometry(node.object, name) for node, name in attached(graph))
    media = [node for node in graph.descendants() if isinstance(node.object, mi.Medium)]
    if moves and media:
        _refuse(
            "geometry or the camera in a scene with media, and nor can Mitsuba",
            "Take the media out, or keep shapes and cameras fixed.",
        )
    if moves:
        return "prb_projective"
    if scatters(graph) or any(any(attached(node)) for node in media):
        return "prbvolpath"
    if light.solution.is_empty or options.max_depth >= 0:  # the cache holds every bounce
        return "prbvolpath" if media else "prb"
    return None


def _may_be_dark(material: Node) -> bool:
    colours = (v for key, v in material.all_values().items() if not key.endswith("to_uv"))
    return any(np.min(np.array(dr.detach(colour))) < DARKEST_ALBEDO for colour in colours)


def _holds(material: Node, kind: str) -> bool:
    return any(node.object.class_name() == kind for node in (material, *material.descendants()))


def _warn_about_unsampled_lobes(graph: Node) -> None:
    """A delta lobe's derivative comes from its samples, which a blend or a mask may withhold."""
    for shape in shape_nodes(graph):
        material = shape.child("bsdf")
        for node in (material, *material.descendants()) if material else ():
            share = node.child("weight") or node.child("opacity")
            if (
                not share
                or not any(attached(share))
                or not node.object.flags() & mi.BSDFFlags.Delta
            ):
                continue
            values = (dr.detach(each.values[name]) for each, name in attached(share))
            at_limit = any(np.any(np.abs(np.array(value) - 0.5) >= 0.5) for value in values)
            if at_limit or (node.child("weight") and material and _holds(material, "MaskBSDF")):
                warn(
                    "This gradient leaves out mirror, glass and null lobes where a blend's weight "
                    "or a mask's opacity is exactly 0 or 1, and in a blend within or around a "
                    "mask. Keep such values between 0.01 and 0.99."
                )
                return


def _attached_objects(graph: Node) -> AttachedObjects:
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
        masks=tuple(n.object for n in nodes if n.object in materials and _holds(n, "MaskBSDF")),
        blends=tuple(n.object for n in nodes if n.object in materials and _holds(n, "BlendBSDF")),
        lights=any(node.has_python() or any(attached(node)) for node in lights),
    )


def _adjoint_context(context: SceneContext, solution: Solution) -> SceneContext:
    """Shadow rays carry no gradient of what they pass, so large lamps are left to BSDF sampling."""
    features = context.features
    radius = solution.bounds.radius[0]
    needed = features.transparent_shadows and has_small_lights(context.scene, radius)
    features = replace(features, transparent_shadows=needed)
    return replace(context, representation=replace(context.representation, features=features))


def _say_what_is_left_out(
    objects: AttachedObjects, context: SceneContext, solution: Solution, sensor: mi.Sensor
) -> None:
    transparent = any(each.flags() & mi.BSDFFlags.Null for each in objects.other_materials)
    if solution.photon_map is not None and (objects.lights or objects.other_materials):
        warn(
            "This gradient leaves out how the scene's caustics change, since only paths from "
            "the lamps find them. Those of 'diffuse' materials alone would be complete."
        )
    if transparent and context.features.transparent_shadows:
        warn(
            "This gradient leaves out how panes and cut-outs shade small lamps. "
            "'prb' has it for area lamps."
        )
    if transparent and mi.has_flag(sensor.film().flags(), mi.FilmFlags.Alpha):
        warn("This gradient leaves out the picture's alpha channel. Put the loss on its colours.")


def differentiator(light: Light, sensor: mi.Sensor, options: Options) -> Any:
    """An integrator with ``render_backward`` and ``render_forward`` for the scene as it is."""
    snapshot = light.snapshot
    solution = light.solution
    context = light.context
    hide_emitters = options.hide_emitters
    with dr.resume_grad():
        _require_differentiable(snapshot.graph)
        _warn_about_unsampled_lobes(snapshot.graph)
        objects = _attached_objects(snapshot.graph)
        kind = _mitsuba_integrator(light, sensor, options)
    if kind is not None:
        if solution.photon_map is not None:
            warn("This gradient leaves out how the scene's caustics change.")
        depths = {"max_depth": options.max_depth, "rr_depth": options.rr_depth}
        return mi.load_dict({"type": kind, "hide_emitters": hide_emitters, **depths})
    context = _adjoint_context(context, solution)
    _say_what_is_left_out(objects, context, solution, sensor)

    def trace(sampler: mi.Sampler, ray: mi.Ray3f, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        spp = dr.opaque(mi.UInt32, sampler.sample_count())
        lane = dr.arange(mi.UInt32, dr.width(ray))
        # A pixel's first number seeds all its samples, which are then stratified together.
        bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d())
        samples = Samples.grouped(dr.gather(mi.UInt32, bits, lane // spp * spp), lane, spp)
        return differentiate(
            context, solution, objects, ray, medium_of(sensor), samples, adjoint, hide_emitters
        )

    return backpropagator(trace)
