"""Renders a solution onto a sensor's film."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import warn
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import UNBOUNDED, bounces_allowed
from neural_radiosity.transport.media.surroundings import medium_of
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution

from .camera.layers import Layers
from .camera.modes import MODES, TRACED, TRACED_AND_FILTERED
from .camera.path_tracer import PathSettings
from .camera.sample import sample_layers
from .film.adaptive import Effort
from .film.checks import Checker
from .film.frame import FEWEST_TO_FILTER, render_frame
from .film.history import History
from .film.series import Series
from .options import Options
from .view_caustics import with_view_caustics

# With fewer bounces, most of what the cache holds would have to be taken away again, and that
# difference is noisier than tracing the few bounces.
FEWEST_CACHED_BOUNCES = 4
TOLERANCE = 0.1  # the relative error that the cache may leave in parts of a picture
# The checks of a frame with TYPICAL_SPP leave ERROR_LEFT of the cache's error. More leave less.
TYPICAL_SPP = 16
ERROR_LEFT = 0.5


def is_too_poor(error: float, spp: int) -> bool:
    """Whether a frame's checks cannot correct a cache with the ``error`` that they found."""
    return error * ERROR_LEFT * min(1, TYPICAL_SPP / spp) ** 0.5 > TOLERANCE


def warn_if_too_poor(error: float, spp: int) -> None:
    if is_too_poor(error, spp):
        warn(
            f"The cache is off by {error:.0%} or more in parts of this view, which {spp} samples "
            "per pixel cannot fully correct. Render with more, or train longer and with this "
            "view among the sensors."
        )


def can_use_cache(options: Options, spp: int = FEWEST_TO_FILTER) -> bool:
    """Whether a cache serves a frame. Under a ``max_depth``, ``auto`` needs its checks for that."""
    if options.max_depth < 0 or options.mode in ("lhs", "rhs"):
        return True
    is_deep = bounces_allowed(options.max_depth) >= FEWEST_CACHED_BOUNCES
    return is_deep and (options.mode == "unbiased" or spp >= FEWEST_TO_FILTER)


def path_settings(options: Options, solution: Solution, spp: int) -> PathSettings:
    mode = MODES[options.mode]
    if solution.is_empty or not can_use_cache(options, spp):
        mode = TRACED_AND_FILTERED if mode.filtered else TRACED
    return PathSettings(mode, options.hide_emitters, options.rr_depth)


def path_bounces(options: Options) -> mi.Int32:
    """``lhs`` and ``rhs`` show the cache as it is, with all of its bounces."""
    max_depth = -1 if options.mode in ("lhs", "rhs") else options.max_depth
    return dr.opaque(mi.Int32, bounces_allowed(max_depth))


def render_view(
    context: SceneContext,
    solution: Solution,
    sensor: mi.Sensor,
    options: Options,
    seed: int | mi.UInt32,
    effort: Effort,
    progress: bool = False,
    before_pass: Callable[[], None] = lambda: None,
    history: History | None = None,
) -> float:
    """Fill the sensor's film, and return the cache's error, as ``render_frame`` does.

    ``before_pass`` may raise an exception to abandon the frame. With a ``history``, the frame
    shares its correction with those before it.
    """
    spp = effort.spp or sensor.sampler().sample_count()
    settings = path_settings(options, solution, spp)
    if settings.mode.checked:
        solution = with_view_caustics(context, solution, sensor, spp)
    bounces = path_bounces(options)

    def shade(ray: mi.Ray3f, samples: Samples) -> Layers:
        before_pass()
        # Frozen, since tracing a scene's materials in Python takes as long as a small frame.
        frozen = context.frozen(sample_layers)
        return frozen(solution, settings, ray, medium_of(sensor), samples, bounces, True)

    check = None
    if settings.mode.checked:
        limit = bounces_allowed(options.max_depth)
        pixels = dr.prod(sensor.film().size())
        series = Series(context, solution, spp, pixels, None if limit == UNBOUNDED else limit)
        check = Checker(series, history)
    filtered = settings.mode.filtered
    response = response_of(sensor, solution.channels, exact=filtered)
    return render_frame(shade, sensor, response, seed, effort, filtered, check, progress)
