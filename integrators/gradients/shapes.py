"""Derivatives by shapes and all else at once, with the cache on both sides of each silhouette."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.frozen import materialised
from neural_radiosity.transport.bounce import emitted
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import UNBOUNDED
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution

from .adjoint import incident_radiance
from .direct_light import DirectLight
from .lobes import AttachedObjects, propagate
from .perturbations import Perturbations, shift_for
from .vertices import camera_vertex


def differentiate_shapes(
    context: SceneContext,
    solution: Solution,
    attached: AttachedObjects,
    ray: mi.Ray3f,
    samples: Samples,
    adjoint: mi.Spectrum | None,
) -> mi.Spectrum:
    """``propagate`` for the light that one vertex of each path gets from lamps and surfaces."""
    bounces = dr.opaque(mi.Int32, UNBOUNDED)
    vertex = camera_vertex(context, ray, vacuum(), samples.fork(0), bounces)
    direct = DirectLight(context, vertex, samples.fork(1), bounces, only_delta=False)
    derivative = direct.differentiate(attached, adjoint)
    derivative += direct.differentiate_shadow(shift_for(attached, solution.bounds), adjoint)

    light = mi.Spectrum(0)
    for each in Perturbations(context, attached, vertex, ray, samples.fork(2), solution.bounds):
        arguments = materialised((each.bounce, samples.fork(3), each.is_active()))
        incident = context.frozen(incident_radiance)(solution, *arguments)
        with dr.resume_grad():
            light += each.times(incident)
    source = context.intersect(vertex.onward.ray)
    with dr.resume_grad():
        if attached.lights:
            light += vertex.weight * vertex.onward.weight * emitted(context, source, vertex.onward)
        return derivative + propagate(light, adjoint)
