"""Renders a solution onto a sensor's film."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import mitsuba as mi

from neural_radiosity.base.frozen import materialised
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import medium_of
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution

from .camera.layers import Layers
from .camera.lookups import LookupReservoir
from .camera.path_tracer import PathSettings
from .camera.residuals import estimate_residual
from .camera.sample import sample_layers
from .film.frame import render_frame


def render_view(
    context: SceneContext,
    solution: Solution,
    sensor: mi.Sensor,
    settings: PathSettings,
    seed: int | mi.UInt32,
    spp: int,
    progress: bool = False,
    before_pass: Callable[[], None] = lambda: None,
) -> None:
    """Fill the sensor's film. ``before_pass`` may raise an exception to abandon the frame."""

    def shade(ray: mi.Ray3f, samples: Samples) -> Layers:
        before_pass()
        # Frozen, since tracing a scene's materials in Python takes as long as a small frame.
        frozen = context.frozen(sample_layers)
        return frozen(solution, settings, ray, medium_of(sensor), samples, True)

    def check(lookups: LookupReservoir, samples: Samples, count: mi.UInt32) -> Any:
        # Materialised, so that every term of the series runs the same kernel.
        lookups, samples = materialised((lookups, samples))
        return context.frozen(estimate_residual)(solution, lookups, samples, count)

    filtered = settings.mode.filtered
    response = response_of(sensor, solution.channels, exact=filtered)
    render_frame(shade, sensor, response, seed, spp, check if filtered else None, progress)
