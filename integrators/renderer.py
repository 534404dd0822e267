"""Renders a solution onto a sensor's film."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import mitsuba as mi

from neural_radiosity.base.frozen import materialised
from neural_radiosity.camera.layers import Layers
from neural_radiosity.camera.lookups import LookupReservoir
from neural_radiosity.camera.modes import MODES
from neural_radiosity.camera.path_tracer import trace
from neural_radiosity.camera.residuals import estimate_residual
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import medium_of
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution

from .film.frame import render_frame
from .options import Options


def trace_rays(
    context: SceneContext,
    solution: Solution,
    rays: tuple[mi.Ray3f, mi.MediumPtr, Samples, mi.Bool],
    settings: tuple[str, bool, int],
) -> Layers:
    return trace(context, solution, MODES[settings[0]], *rays, *settings[1:])


def render_view(
    context: SceneContext,
    solution: Solution,
    sensor: mi.Sensor,
    options: Options,
    seed: int | mi.UInt32,
    spp: int,
    progress: bool = False,
    before_pass: Callable[[], None] = lambda: None,
) -> None:
    """Fill the sensor's film. ``before_pass`` may raise an exception to abandon the frame."""

    def shade(ray: mi.Ray3f, samples: Samples) -> Layers:
        before_pass()
        # Frozen, since tracing a scene's materials in Python takes as long as a small frame.
        rays = ray, medium_of(sensor), samples, True
        return context.frozen(trace_rays)(solution, rays, options.path_settings())

    def check(lookups: LookupReservoir, samples: Samples, count: mi.UInt32) -> Any:
        # Materialised, so that every term of the series runs the same kernel.
        return context.frozen(estimate_residual)(solution, *materialised((lookups, samples)), count)

    filtered = MODES[options.mode].filtered
    response = response_of(sensor, solution.channels, exact=filtered)
    render_frame(shade, sensor, response, seed, spp, check if filtered else None, progress)
