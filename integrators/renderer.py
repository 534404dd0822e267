"""What the integrator does, free of the variant-specific Mitsuba class that it hides behind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import warn
from neural_radiosity.base.internals import settle
from neural_radiosity.base.replay import Replayed
from neural_radiosity.nn.cache import RadianceCache
from neural_radiosity.nn.model import Model
from neural_radiosity.scenes.reading import Memory, Reading
from neural_radiosity.scenes.support import require_supported_sensor, unlisted_volumes
from neural_radiosity.transport.light import Light
from neural_radiosity.transport.media import medium_of, vacuum
from neural_radiosity.transport.paths import trace
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.strategies import MODES

from .fireflies import Clipping
from .frame import render_frame
from .gradients import attached, differentiator
from .groups import Groups
from .keeper import CacheKeeper
from .options import Options


def _trace(
    scene: mi.Scene,
    model: Model,
    ray: mi.Ray3f,
    medium: mi.MediumPtr,
    samples: Samples,
    active: mi.Bool,
    mode: str,
    hide_emitters: bool,
    rr_depth: int,
) -> Light:
    return trace(scene, model, MODES[mode], ray, medium, samples, active, hide_emitters, rr_depth)


class Renderer:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.keeper = CacheKeeper(options)
        self.cache: RadianceCache | None = None
        self.progress = False
        self.memory: Memory | None = None
        # Tracing a scene's materials in Python takes as long as rendering a small frame.
        self.replayed_trace = Replayed(_trace)

    def prepare(self, scene: mi.Scene, sensor: mi.Sensor | None) -> tuple[Reading, Model]:
        """Read the scene, and bring the cache up to date with it."""
        reading, earlier = Reading(scene, self.memory), self.memory.state if self.memory else None
        if sensor is not None:
            require_supported_sensor(reading.graph, sensor)
        if self.cache is None or self.keeper.behind or not reading.state.same_as(earlier):
            if self.cache is None:
                self.options.warn_about_depth()
            self.cache, self.memory = self.keeper.cache_for(reading, sensor), reading.memory
            if not reading.state.same_kernels(earlier):
                self.replayed_trace.forget()
        return reading, replace(self.cache.model, unlisted=unlisted_volumes(reading.graph))

    def render(self, scene: mi.Scene, sensor: mi.Sensor, seed: int | mi.UInt32, spp: int) -> None:
        """Fill the sensor's film."""
        with dr.suspend_grad():
            _, model = self.prepare(scene, sensor)
            settle(sensor)
            self.draw(scene, model, sensor, seed, spp, self.options.mode)

    def draw(
        self,
        scene: mi.Scene,
        model: Model,
        sensor: mi.Sensor,
        seed: int | mi.UInt32,
        spp: int,
        mode: str,
        before_pass: Callable[[], None] = lambda: None,
    ) -> None:
        """``render``, for a caller who knows that ``model`` is that of the scene as it is."""
        settings, clipping = (mode, self.options.hide_emitters, self.options.rr_depth), Clipping()

        def shade(ray: mi.Ray3f, samples: Samples, groups: Groups) -> Light:
            before_pass()
            light = self.replayed_trace(
                scene, model, ray, medium_of(sensor), samples, True, *settings
            )
            return clipping.apply(light, groups, model.radiance_unit) if mode == "auto" else light

        render_frame(shade, sensor, seed, spp, mode == "auto", self.progress)
        clipping.report()

    def differentiator(self, scene: mi.Scene, sensor: mi.Sensor) -> Any:
        with dr.suspend_grad():
            reading, model = self.prepare(scene, sensor)
        return differentiator(reading.graph, model, sensor, self.options.hide_emitters)

    def sample(
        self,
        scene: mi.Scene,
        sampler: mi.Sampler,
        ray: mi.Ray3f,
        medium: mi.Medium | None,
        active: mi.Bool,
    ) -> tuple[mi.Spectrum, mi.Bool]:
        """Independent estimates along ``ray``, for integrators that wrap this one."""
        options = self.options
        bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d(active))
        samples = Samples.grouped(bits, dr.arange(mi.UInt32, dr.width(ray, bits)))
        settings = options.mode, options.hide_emitters, options.rr_depth
        start = vacuum() if medium is None else mi.MediumPtr(medium)
        with dr.suspend_grad():
            reading, model = self.prepare(scene, None)
            light = _trace(scene, model, ray, start, samples, mi.Bool(active), *settings)
        if any(attached(reading.graph)):
            warn(
                "No gradient passes through the single samples that an integrator around "
                "neural_radiosity takes. Give mi.render neural_radiosity itself."
            )
        return light.total(), light.opaque
