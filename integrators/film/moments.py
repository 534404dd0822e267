"""The first and second moments of each pixel's samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import drjit as dr
import mitsuba as mi

from neural_radiosity.camera.layers import GBuffer

from .camera_samples import CameraSamples, SampleLayout
from .estimate import Estimate
from .raster import Raster

S = TypeVar("S", bound="PixelSums")

# where their rows start
ALPHA = 1
GBUFFER = 2
VISIBLE = 6
LAYERS = 10
LAYER = 7  # rows for each textured layer


def typical_level(raster: Raster, brightness: mi.Float) -> mi.Float:
    """The geometric mean of a picture, in which no pixel counts as far darker than the mean."""
    brightness = dr.maximum(brightness, 0)
    dr.eval(brightness)
    return dr.exp(raster.mean(dr.log(brightness + 0.01 * raster.mean(brightness) + 1e-18)))


@dataclass
class Moments:
    """The mean of a pixel's samples, and the variance of one of them, summed over the channels."""

    mean: mi.Vector3f
    variance: mi.Float
    albedo: mi.Vector3f  # the texture by which they are multiplied


@dataclass
class PixelSums:
    """Sums for each pixel. Those of two rounds of samples can be added."""

    rows: list[mi.Float]

    def __add__(self: S, other: S) -> S:
        return type(self)([own + added for own, added in zip(self.rows, other.rows, strict=True)])


class PixelMoments(PixelSums):
    """For each pixel, the number of its camera samples, and the sums of their layers."""

    @staticmethod
    def of(samples: CameraSamples) -> PixelMoments:
        def moments(radiance: mi.Vector3f) -> list[mi.Float]:
            return [*radiance, dr.squared_norm(radiance)]

        light = samples.light
        rows = [dr.select(light.opaque, 1.0, 0.0), *light.gbuffer.normal, light.gbuffer.distance]
        rows += moments(light.visible())
        for layer in light.textured():
            rows += [*moments(layer.radiance), *layer.albedo]
        return PixelMoments([mi.Float(samples.layout.sample_counts()), *samples.layout.sums(rows)])

    @property
    def count(self) -> mi.Float:
        return self.rows[0]

    def _means(self, start: int, length: int) -> list[mi.Float]:
        return [row / dr.maximum(self.count, 1) for row in self.rows[start : start + length]]

    def _moments(self, start: int, albedo: mi.Vector3f) -> Moments:
        *colour, squares = self._means(start, 4)
        mean = mi.Vector3f(colour)
        spread = dr.maximum(squares - dr.squared_norm(mean), 0)
        return Moments(mean, spread * self.count / dr.maximum(self.count - 1, 1), albedo)

    def _layer(self, start: int) -> Moments:
        return self._moments(start, mi.Vector3f(self._means(start + 4, 3)))

    def alpha(self) -> mi.Float:
        return self._means(ALPHA, 1)[0]

    def gbuffer(self) -> GBuffer:
        *normal, distance = self._means(GBUFFER, 4)
        return GBuffer(mi.Vector3f(normal), distance)

    def visible(self) -> Moments:
        """What the camera sees of emitters and of the cache, directly or through delta lobes."""
        return self._moments(VISIBLE, mi.Vector3f(1))

    def cached(self) -> Moments:
        """The network's part of that."""
        return self._layer(LAYERS)

    def noisy(self) -> list[Moments]:
        """The traced layer, and that of media if there are any."""
        return [self._layer(start) for start in range(LAYERS + LAYER, len(self.rows), LAYER)]


class CheckMoments(PixelSums):
    """For each pixel, the number of its checks, and the sums of each term and of its square."""

    @staticmethod
    def of(layout: SampleLayout, terms: Sequence[mi.Vector3f]) -> CheckMoments:
        rows = [row for term in terms for row in (*term, dr.squared_norm(term))]
        return CheckMoments([mi.Float(layout.sample_counts()), *layout.sums(rows)])

    @property
    def count(self) -> mi.Float:
        return dr.maximum(self.rows[0], 1)

    def terms(self) -> list[Estimate]:
        """The residual at the pixel's lookups, and the later terms from nearby and from afar."""
        means = [row / self.count for row in self.rows[1:]]
        starts = range(0, len(means), 4)
        return [Estimate(mi.Vector3f(means[i : i + 3]), means[i + 3] / self.count) for i in starts]
