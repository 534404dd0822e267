"""A camera sample: runs the path tracer along each branch, and sorts the light into layers."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.solution import Solution

from .branches import Branches, has_glass
from .layers import Layers, LayerSums
from .lookups import LookupReservoir
from .path_tracer import PathSettings, advance, first_hit, trace
from .vertex import Path


@dr.syntax
def sample_layers(
    context: SceneContext,
    solution: Solution,
    settings: PathSettings,
    ray: mi.Ray3f,
    medium: mi.MediumPtr,
    samples: Samples,
    bounces: mi.Int32,
    active: mi.Bool,
) -> Layers:
    """The radiance that arrives along ``ray`` in ``medium``, after at most ``bounces``."""
    checked = settings.mode.checked
    splits_in_media = context.features.scattering_media
    splits_at_glass = settings.mode.filtered and has_glass(context.scene)
    shows_sky = not settings.hide_emitters and context.scene.environment() is not None
    active = active & (bounces >= 0)
    ray, hit = first_hit(context, ray, active, settings.hide_emitters)

    path = Path.start(Bounce.along(ray, medium), hit, bounces)
    branches = Branches(waiting=dr.copy(path))
    sums = LayerSums.start(active & shows_sky, splits_in_media)
    lookups = LookupReservoir.empty()  # one of the places where the network was read
    visited = mi.UInt32(0)  # vertices of all branches, which may share a depth
    active = mi.Bool(active)

    while dr.hint(active, label="camera path", exclude=[context, solution, settings, samples]):
        vertex_samples = samples.fork(path.depth)
        path = branches.cross_medium(context, path, vertex_samples, sums)
        event = trace(context, solution, settings, path, vertex_samples)

        sums.add(event)
        if dr.hint(checked, mode="scalar"):
            choice = samples.fork(visited).line(Dimension.LOOKUP)
            lookups = lookups.merged(LookupReservoir.at(event, solution.unit), choice)
            visited += 1

        path = branches.split_at_glass(context, event) if splits_at_glass else event.onward
        active = advance(context, settings, event, path)
        if dr.hint(splits_in_media or splits_at_glass, mode="scalar"):
            path, active = branches.resume(path, active)

    return replace(sums.finish(), lookups=lookups if checked else None)
