"""Decides what can be differentiated, and runs the adjoint walk through Mitsuba's own film code."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.internals import backpropagator, fixed_parameters
from neural_radiosity.nn.model import Model
from neural_radiosity.scenes.graph import Node, objects_of, shape_nodes
from neural_radiosity.scenes.state import is_geometry
from neural_radiosity.scenes.support import scatters
from neural_radiosity.train.needs import has_hard_light
from neural_radiosity.transport.adjoint import DARKEST_ALBEDO, Unknowns, differentiate
from neural_radiosity.transport.media import medium_of
from neural_radiosity.transport.samples import Samples

LAMBERTIAN = ("SmoothDiffuse", "TwoSidedBRDF")


def attached(node: Node) -> Iterator[tuple[Node, str]]:
    """The parameters, at or below ``node``, that take gradients."""
    for each in (node, *node.descendants()):
        yield from ((each, name) for name, value in each.values.items() if dr.grad_enabled(value))


def _refuse(what: str, remedy: str) -> None:
    raise NeuralRadiosityError(f"neural_radiosity cannot differentiate {what}. {remedy}")


def _require_differentiable(graph: Node, sensor: mi.Sensor) -> None:
    projective = "Use 'prb_projective', which sees silhouettes move."
    if any(dr.grad_enabled(value) for _, value in mi.traverse(sensor).items()):
        _refuse("the camera", projective)
    for node, name in attached(graph):
        parameter = f"'{name}' of {node.object.id() or node.object.class_name()}"
        if is_geometry(node.object, name):
            _refuse(f"geometry, such as {parameter}", projective)
        if name in fixed_parameters(node.object):
            _refuse(f"{parameter}, and nor can Mitsuba", "Leave it out of the optimiser.")
    media = (node for node in graph.descendants() if isinstance(node.object, mi.Medium))
    if scatters(graph) or any(any(attached(node)) for node in media):
        _refuse("participating media, or light that they scatter", "Use 'prbvolpath'.")


def _may_be_dark(material: Node) -> bool:
    colours = (v for key, v in material.all_values().items() if not key.endswith("to_uv"))
    return any(np.min(np.array(dr.detach(colour))) < DARKEST_ALBEDO for colour in colours)


def _unknowns(graph: Node) -> Unknowns:
    materials: dict[mi.BSDF, bool] = {}
    some_dark = False
    for shape in shape_nodes(graph):
        bsdf = shape.child("bsdf")
        # A shape's attributes reach the picture through its material.
        own = any(dr.grad_enabled(value) for value in shape.values.values())
        own |= any(isinstance(n.object, mi.Texture) and any(attached(n)) for _, n in shape.children)
        if bsdf is not None and (own or any(attached(bsdf))):
            kinds = (each.class_name() for each in (bsdf.object, *objects_of(bsdf, mi.BSDF)))
            materials[bsdf.object] = all(kind in LAMBERTIAN for kind in kinds)
            some_dark |= materials[bsdf.object] and (own or _may_be_dark(bsdf))
    lights = (node for node in graph.descendants() if isinstance(node.object, mi.Emitter))
    return Unknowns(
        tuple(each for each, lambertian in materials.items() if lambertian),
        some_dark,
        tuple(each for each, lambertian in materials.items() if not lambertian),
        any(any(attached(node)) for node in lights),
    )


def _with_solid_panes(graph: Node, model: Model) -> Model:
    """Shadow rays carry no gradient of what they pass, so large lamps are left to the bounces."""
    handling = model.handling
    if not handling.clear_shadows or has_hard_light(graph.object, model.radius[0]):
        return model
    return replace(model, handling=replace(handling, clear_shadows=False))


def _say_what_is_left_out(unknowns: Unknowns, model: Model, sensor: mi.Sensor) -> None:
    clear = any(each.flags() & mi.BSDFFlags.Null for each in unknowns.other_materials)
    if model.caustics is not None and (unknowns.lights or unknowns.other_materials):
        warn(
            "This gradient leaves out how the scene's caustics change, since only paths from "
            "the lamps find them. Those of 'diffuse' materials alone would be complete."
        )
    if clear and model.handling.clear_shadows:
        warn(
            "This gradient leaves out how panes and cut-outs shade small lamps. "
            "'prb' has it for area lamps."
        )
    if clear and mi.has_flag(sensor.film().flags(), mi.FilmFlags.Alpha):
        warn("This gradient leaves out the picture's alpha channel. Put the loss on its colours.")


def differentiator(graph: Node, model: Model, sensor: mi.Sensor, hide_emitters: bool) -> Any:
    """An integrator with ``render_backward`` and ``render_forward`` for the scene as it is."""
    with dr.resume_grad():
        _require_differentiable(graph, sensor)
        unknowns = _unknowns(graph)
    model = _with_solid_panes(graph, model)
    _say_what_is_left_out(unknowns, model, sensor)

    def walk(sampler: mi.Sampler, ray: mi.Ray3f, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        spp, lane = (
            dr.opaque(mi.UInt32, sampler.sample_count()),
            dr.arange(mi.UInt32, dr.width(ray)),
        )
        # A pixel's first number seeds all its samples, which are then stratified together.
        bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d())
        samples = Samples.grouped(dr.gather(mi.UInt32, bits, lane // spp * spp), lane, spp)
        return differentiate(
            graph.object, model, unknowns, ray, medium_of(sensor), samples, adjoint, hide_emitters
        )

    return backpropagator(walk)
