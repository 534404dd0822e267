"""What the integrator does, free of the variant-specific Mitsuba class that it hides behind."""

from __future__ import annotations

from pathlib import Path

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.replay import Replayed
from neural_radiosity.nn.cache import RadianceCache
from neural_radiosity.nn.model import Model
from neural_radiosity.scenes.reading import Reading
from neural_radiosity.scenes.state import SceneState
from neural_radiosity.scenes.support import require_supported_sensor
from neural_radiosity.transport.paths import Light, trace
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.strategies import MODES

from .fireflies import without_fireflies
from .frame import render_frame
from .groups import Groups
from .keeper import CacheKeeper
from .options import Options


def _trace(
    scene: mi.Scene,
    model: Model,
    ray: mi.Ray3f,
    samples: Samples,
    active: mi.Bool,
    mode: str,
    hide_emitters: bool,
    rr_depth: int,
) -> Light:
    return trace(scene, model, MODES[mode], ray, samples, active, hide_emitters, rr_depth)


class Renderer:
    def __init__(self, options: Options) -> None:
        self.options = options
        source = options.cache
        in_memory = source if isinstance(source, RadianceCache) else None
        path = (
            None if source is None or isinstance(source, RadianceCache) else Path(source).absolute()
        )
        self.keeper = CacheKeeper(in_memory, path, options.budget())
        self.cache: RadianceCache | None = None
        self.progress = False
        self.state: SceneState | None = None
        # Tracing a scene's materials in Python takes as long as rendering a small frame.
        self.replayed_trace = Replayed(_trace)

    def model_for(self, scene: mi.Scene, sensor: mi.Sensor | None) -> Model:
        reading = Reading(scene)
        state = SceneState(reading.graph)
        if self.cache is None or not state.same_as(self.state):
            if self.cache is None:
                self.options.warn_about_depth()
            self.cache, self.state = self.keeper.cache_for(reading, sensor), state
            self.replayed_trace.forget()
        return self.cache.model

    def render(self, scene: mi.Scene, sensor: mi.Sensor, seed: int | mi.UInt32, spp: int) -> None:
        """Fill the sensor's film."""
        require_supported_sensor(sensor)
        model, options = self.model_for(scene, sensor), self.options
        settings = options.mode, options.hide_emitters, options.rr_depth

        def shade(ray: mi.Ray3f, samples: Samples, groups: Groups) -> Light:
            light = self.replayed_trace(scene, model, ray, samples, True, *settings)
            if options.mode == "auto":
                return without_fireflies(light, groups, model.radiance_unit)
            return light

        with dr.suspend_grad():
            render_frame(shade, sensor, seed, spp, options.mode == "auto", self.progress)

    def sample(
        self, scene: mi.Scene, sampler: mi.Sampler, ray: mi.Ray3f, active: mi.Bool
    ) -> tuple[mi.Spectrum, mi.Bool]:
        """Independent estimates along ``ray``, for integrators that wrap this one."""
        model, options = self.model_for(scene, None), self.options
        bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d(active))
        samples = Samples.grouped(bits, dr.arange(mi.UInt32, dr.width(ray, bits)))
        settings = options.mode, options.hide_emitters, options.rr_depth
        with dr.suspend_grad():
            light = _trace(scene, model, ray, samples, mi.Bool(active), *settings)
        return light.total(), light.opaque
