"""What the samples of each pixel add up to."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.light import Source

from .shots import Shots

CRISP, LAYER = 6, 11  # rows: the count, alpha and the crisp light; and those of each noisy layer


def rgb(radiance: mi.Spectrum) -> mi.Vector3f:
    return mi.Vector3f([radiance[i % len(radiance)] for i in range(3)])


@dataclass
class Estimate:
    """The mean of a pixel's samples, and the variance of one of them, summed over the channels."""

    mean: mi.Vector3f
    variance: mi.Float


@dataclass
class Tally:
    """Sums for each pixel. Those of two rounds of samples can be added."""

    rows: list[mi.Float]

    @staticmethod
    def of(shots: Shots) -> Tally:
        def moments(radiance: mi.Spectrum) -> list[mi.Float]:
            return [*rgb(radiance), dr.squared_norm(rgb(radiance))]

        light = shots.light
        rows = [dr.select(light.opaque, 1.0, 0.0), *moments(light.crisp)]
        for layer in light.layers():
            source = layer.source
            rows += [*moments(layer.radiance), *source.normal, source.distance, *rgb(source.tint)]
        return Tally([mi.Float(shots.groups.sample_counts()), *shots.groups.sums(rows)])

    def __add__(self, other: Tally) -> Tally:
        return Tally([own + added for own, added in zip(self.rows, other.rows, strict=True)])

    @property
    def count(self) -> mi.Float:
        return self.rows[0]

    def _means(self, start: int, length: int) -> list[mi.Float]:
        return [row / dr.maximum(self.count, 1) for row in self.rows[start : start + length]]

    def _estimate(self, start: int) -> Estimate:
        *colour, squares = self._means(start, 4)
        mean = mi.Vector3f(colour)
        spread = dr.maximum(squares - dr.squared_norm(mean), 0)
        return Estimate(mean, spread * self.count / dr.maximum(self.count - 1, 1))

    def alpha(self) -> mi.Float:
        return self._means(1, 1)[0]

    def crisp(self) -> Estimate:
        return self._estimate(2)

    def layers(self) -> list[tuple[Estimate, Source]]:
        def source(start: int) -> Source:
            x, y, z, distance, *tint = self._means(start, 7)
            return Source(mi.Vector3f(x, y, z), distance, mi.Vector3f(tint))

        starts = range(CRISP, len(self.rows), LAYER)
        return [(self._estimate(start), source(start + 4)) for start in starts]
