"""Mitsuba's own path tracer, on a film of any size without compiling again."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from neural_radiosity.frame import render_frame
from neural_radiosity.groups import Groups
from neural_radiosity.transport.light import Light, Source
from neural_radiosity.transport.samples import Samples


class Rival:
    def __init__(self, media: bool, hide_emitters: bool) -> None:
        self.name = "volpath" if media else "path"
        self.integrator = mi.load_dict({"type": self.name, "hide_emitters": hide_emitters})
        self.sampler = mi.load_dict({"type": "independent"})

    def draw(
        self, scene: mi.Scene, sensor: mi.Sensor, spp: int, before_pass: Callable[[], None]
    ) -> None:
        def shade(ray: mi.Ray3f, samples: Samples, groups: Groups) -> Light:
            before_pass()
            seed = dr.gather(mi.UInt32, samples.key, mi.UInt32(0))
            dr.make_opaque(seed)
            self.sampler.seed(seed, dr.width(ray))
            radiance, opaque, _ = self.integrator.sample(
                scene, self.sampler, mi.RayDifferential3f(ray), sensor.get_medium(), True
            )
            return Light(radiance, mi.Spectrum(0), mi.Spectrum(0), opaque, Source.none())

        render_frame(shade, sensor, 0, spp, adaptive=False, progress=False)
