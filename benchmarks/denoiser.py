"""Mitsuba's ``path`` followed by Open Image Denoise."""

from __future__ import annotations

import mitsuba as mi
import numpy as np
import pyoidn


class DenoisedPath:
    """An integrator in all that the benchmark needs. Its denoiser is set up once, and not timed."""

    def __init__(self, width: int, height: int) -> None:
        aovs = "albedo:albedo,normal:sh_normal"
        self.path = mi.load_dict({"type": "path"})
        self.guides = mi.load_dict({"type": "aov", "aovs": aovs})
        self.device = pyoidn.Device(pyoidn.OIDN_DEVICE_TYPE_CPU)
        self.device.commit()
        self.filter = pyoidn.Filter(self.device, "RT")
        self.images = np.zeros((4, height, width, 3), np.float32)
        self.buffers = [pyoidn.Buffer.shared_from_numpy(self.device, x) for x in self.images]
        for name, buffer in zip(("color", "albedo", "normal", "output"), self.buffers, strict=True):
            self.filter.set_image(name, buffer, pyoidn.OIDN_FORMAT_FLOAT3, width, height)
        self.filter.set_bool("hdr", True)
        self.filter.commit()

    def render(self, scene: mi.Scene, sensor: mi.Sensor, seed: int, spp: int) -> np.ndarray:
        colour, albedo, normal, output = self.images
        colour[:] = np.array(self.path.render(scene, sensor, seed, spp))
        guides = np.array(self.guides.render(scene, sensor, seed, spp))[..., -6:]
        # Mitsuba's albedo of rough metal and glass goes far above the 1 that the denoiser expects.
        albedo[:], normal[:] = np.clip(guides[..., :3], 0, 1), guides[..., 3:]
        self.filter.execute()
        if error := self.device.get_error():
            raise RuntimeError(f"Open Image Denoise failed: {error}")
        return output.copy()
