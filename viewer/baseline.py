"""Mitsuba's own path tracer, on a film of any size without compiling again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.camera.layers import Layers
from neural_radiosity.film.adaptive import Effort
from neural_radiosity.film.frame import render_frame
from neural_radiosity.nn.channels import Channels
from neural_radiosity.options import Options
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples


class Baseline:
    def __init__(self, media: bool, options: Options) -> None:
        self.name = "volpath" if media else "path"
        properties = {"hide_emitters": options.hide_emitters, "max_depth": options.max_depth}
        self.integrator = mi.load_dict({"type": self.name, **properties})
        self.sampler = mi.load_dict({"type": "independent"})

    def draw(
        self, scene: mi.Scene, sensor: mi.Sensor, spp: int, before_pass: Callable[[], None]
    ) -> None:
        def shade(ray: mi.Ray3f, samples: Samples) -> Layers:
            before_pass()
            seed = dr.gather(mi.UInt32, samples.key, mi.UInt32(0))
            dr.make_opaque(seed)
            self.sampler.seed(seed, dr.width(ray))
            radiance, opaque, _ = self.integrator.sample(
                scene, self.sampler, mi.RayDifferential3f(ray), sensor.get_medium(), True
            )
            return replace(Layers.black(opaque), unfiltered=radiance)

        render_frame(shade, sensor, response_of(sensor, Channels(), exact=False), 0, Effort(spp))
