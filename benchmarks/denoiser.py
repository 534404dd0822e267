"""Mitsuba's ``path`` followed by Open Image Denoise or, in CUDA variants, OptiX's denoiser."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import backend_name
from neural_radiosity.cli.measure import path_tracer
from neural_radiosity.transport.surface import describe, has_lobe

GUIDE_SPP = 8
LONGEST_CHAIN = 8
# Stratified samplers add the seed to a sample's index, so near seeds repeat a neighbour's samples.
SEED_STRIDE = 2**27 + 1


def guide_integrator() -> mi.Integrator:
    """Albedo and normal as the denoiser's manual asks: on mirrors and glass, of what they show."""

    class Guides(mi.SamplingIntegrator):
        daylight = mi.load_dict({"type": "d65"})

        def aov_names(self) -> list[str]:
            return ["normal.X", "normal.Y", "normal.Z"]

        @dr.syntax
        def sample(self, scene, sampler, ray, medium=None, active=True):
            si = scene.ray_intersect(ray)
            tint = mi.Spectrum(1)
            depth = mi.UInt32(0)
            while si.is_valid() & ~has_lobe(si, mi.BSDFFlags.Smooth) & (depth < LONGEST_CHAIN):
                sample, weight = si.bsdf().sample(mi.BSDFContext(), si, sampler.next_1d(), 0.5)
                tint *= weight * dr.square(sample.eta)
                si = scene.ray_intersect(si.spawn_ray(si.to_world(sample.wo)))
                depth += 1
            smooth = has_lobe(si, mi.BSDFFlags.Smooth)
            albedo = dr.select(smooth, describe(si, smooth).albedo, 1)
            if dr.hint(mi.is_spectral, mode="scalar"):  # or the film would not see white as white
                tint *= self.daylight.eval(si)
            return tint * dr.clip(albedo, 0, 1), mi.Bool(True), list(si.sh_frame.n & smooth)

    return Guides(mi.Properties())


def _timed(work: Callable[[], object]) -> float:
    began = perf_counter()
    work()
    return perf_counter() - began


class OpenImageDenoise:
    def __init__(self, sensor: mi.Sensor) -> None:
        import pyoidn  # a machine with a GPU need not have it

        width, height = sensor.film().crop_size()
        self.device = pyoidn.Device(pyoidn.OIDN_DEVICE_TYPE_CPU)
        self.device.commit()
        self.filter = pyoidn.Filter(self.device, "RT")
        self.images = np.zeros((4, height, width, 3), np.float32)
        self.buffers = [pyoidn.Buffer.shared_from_numpy(self.device, x) for x in self.images]
        for name, buffer in zip(("color", "albedo", "normal", "output"), self.buffers, strict=True):
            self.filter.set_image(name, buffer, pyoidn.OIDN_FORMAT_FLOAT3, width, height)
        self.filter.set_bool("hdr", True)
        self.filter.commit()

    def __call__(self, colour: mi.TensorXf, guides: mi.TensorXf) -> np.ndarray:
        self.images[0] = np.array(colour)
        albedo, normal = np.split(np.array(guides), 2, axis=-1)
        self.images[1] = albedo.clip(0, 1)
        self.images[2] = normal
        self.filter.execute()
        if error := self.device.get_error():
            raise RuntimeError(f"Open Image Denoise failed: {error}")
        return self.images[3].copy()


class OptixDenoiser:
    def __init__(self, sensor: mi.Sensor) -> None:
        self.denoiser = mi.OptixDenoiser(sensor.film().crop_size(), albedo=True, normals=True)
        self.to_sensor = sensor.world_transform().inverse()

    def __call__(self, colour: mi.TensorXf, guides: mi.TensorXf) -> np.ndarray:
        albedo = dr.clip(guides[..., :3], 0, 1)
        return np.array(self.denoiser(colour, albedo, guides[..., 3:], self.to_sensor))


class DenoisedPath:
    """Compilation and the denoiser's set-up are not timed. ``sensor`` has path's sampler."""

    def __init__(self, guide_sensor: mi.Sensor, sensor: mi.Sensor, name: str = "path") -> None:
        self.path = path_tracer(sensor, name)
        self.guides = guide_integrator()
        self.guide_sensor = guide_sensor
        self.sensor = sensor
        self.denoise = (OptixDenoiser if backend_name() == "cuda" else OpenImageDenoise)(sensor)

    def _largest_pass(self, most: float) -> int:
        """A sample count that the sampler takes without rounding it up."""
        side = math.isqrt(max(int(most), 1))
        if self.sensor.sampler().class_name() == "LowDiscrepancySampler":
            return 4 ** (side.bit_length() - 1)
        return side * int(most // side)

    def _take_guides(self, scene: mi.Scene) -> mi.TensorXf:
        return self.guides.render(scene, self.guide_sensor, 0, GUIDE_SPP)

    def _trace(self, scene: mi.Scene, spp: int, seed: int) -> mi.TensorXf:
        image = self.path.render(scene, self.sensor, seed, spp)
        dr.sync_thread()
        return image

    def render(self, scene: mi.Scene, spp: int) -> np.ndarray:
        return self.denoise(self._trace(scene, spp, 0), self._take_guides(scene))

    def render_for(self, scene: mi.Scene, seconds: float) -> tuple[np.ndarray, int]:
        """The picture after about ``seconds`` in all, and its samples per pixel: at least four."""
        guides = self._take_guides(scene)
        draft = self._trace(scene, 4, 0)
        self.denoise(draft, guides)
        seconds -= _timed(lambda: self.denoise(draft, self._take_guides(scene)))
        rate = 4 / _timed(lambda: self._trace(scene, 4, 0))
        total = 0.0
        taken = 0
        seed = 0
        # One large pass is stratified best. Later ones use up what time it leaves.
        while (spp := self._largest_pass(max(seconds * rate + 1, 0 if taken else 4))) >= 4:
            began = perf_counter()
            total = total + spp * self._trace(scene, spp, seed)
            taken = taken + spp
            seconds = seconds - (perf_counter() - began)
            seed = seed + SEED_STRIDE
        return self.denoise(total / taken, guides), taken
