"""The first and second moments of each pixel's samples."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import as_rgb
from neural_radiosity.transport.layers import GBuffer

from .camera_samples import CameraSamples

UNFILTERED, LAYER = 6, 11  # rows for the count, alpha and unfiltered light; and per noisy layer


@dataclass
class Moments:
    """The mean of a pixel's samples, and the variance of one of them, summed over the channels."""

    mean: mi.Vector3f
    variance: mi.Float


@dataclass
class PixelMoments:
    """Sums for each pixel. Those of two rounds of samples can be added."""

    rows: list[mi.Float]

    @staticmethod
    def of(samples: CameraSamples) -> PixelMoments:
        def moments(radiance: mi.Spectrum) -> list[mi.Float]:
            return [*as_rgb(radiance), dr.squared_norm(as_rgb(radiance))]

        light = samples.light
        rows = [dr.select(light.opaque, 1.0, 0.0), *moments(light.unfiltered)]
        for layer in light.noisy():
            gbuffer = layer.gbuffer
            rows += [
                *moments(layer.radiance),
                *gbuffer.normal,
                gbuffer.distance,
                *as_rgb(gbuffer.albedo),
            ]
        return PixelMoments([mi.Float(samples.layout.sample_counts()), *samples.layout.sums(rows)])

    def __add__(self, other: PixelMoments) -> PixelMoments:
        return PixelMoments([own + added for own, added in zip(self.rows, other.rows, strict=True)])

    @property
    def count(self) -> mi.Float:
        return self.rows[0]

    def _means(self, start: int, length: int) -> list[mi.Float]:
        return [row / dr.maximum(self.count, 1) for row in self.rows[start : start + length]]

    def _moments(self, start: int) -> Moments:
        *colour, squares = self._means(start, 4)
        mean = mi.Vector3f(colour)
        spread = dr.maximum(squares - dr.squared_norm(mean), 0)
        return Moments(mean, spread * self.count / dr.maximum(self.count - 1, 1))

    def alpha(self) -> mi.Float:
        return self._means(1, 1)[0]

    def unfiltered(self) -> Moments:
        return self._moments(2)

    def noisy(self) -> list[tuple[Moments, GBuffer]]:
        def gbuffer(start: int) -> GBuffer:
            x, y, z, distance, *albedo = self._means(start, 7)
            return GBuffer(mi.Vector3f(x, y, z), distance, mi.Vector3f(albedo))

        starts = range(UNFILTERED, len(self.rows), LAYER)
        return [(self._moments(start), gbuffer(start + 4)) for start in starts]
