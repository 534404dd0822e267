"""A noisy picture with the variance of its pixels."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey

from .raster import Raster

# Stratification lowers a pixel's noise once about this many of its samples find the light, and in
# full where the relative contrast across the pixel is EDGE_CONTRAST.
STRATIFIED_FROM = 1.0
EDGE_CONTRAST = 0.5


@dataclass
class Estimate:
    """A picture, and the variance of each of its pixels, summed over the channels."""

    mean: mi.Vector3f
    variance: mi.Float

    def __add__(self, other: Estimate) -> Estimate:
        """One path can put a firefly into both, so noise that agrees counts as correlated."""
        most = dr.sqrt(self.variance * other.variance)
        covariance = dr.clip(dr.dot(self.mean, other.mean), 0, most)
        return Estimate(self.mean + other.mean, self.variance + other.variance + 2 * covariance)

    def __mul__(self, factor: mi.Float) -> Estimate:
        return Estimate(self.mean * factor, self.variance * dr.square(factor))

    def pooled(self, raster: Raster) -> Estimate:
        """A few samples can agree by chance, or all miss the light that their neighbours find."""
        return Estimate(self.mean, dr.maximum(self.variance, raster.around(self.variance)))

    def stratified(self, raster: Raster, albedo: mi.Vector3f) -> Estimate:
        """At an edge, the variance of n stratified samples falls as n^-1.5 (Mitchell, 1996).

        Only samples that find the light count, and their number is about mean² / variance.
        Away from edges, less noise would be assumed than there is, and that would leave specks.
        An edge of the ``albedo`` does not count, since the filter divides by that.
        """
        count = dr.squared_norm(self.mean) / (self.variance + 1e-30)
        contrast = raster.contrast(grey(self.mean)) - raster.contrast(grey(albedo))
        at_edge = dr.clip(contrast / EDGE_CONTRAST, 0, 1) ** 4
        factor = dr.lerp(1, dr.rsqrt(1 + count / STRATIFIED_FROM), at_edge)
        return Estimate(self.mean, self.variance * factor)

    def demodulated(self, divisor: mi.Vector3f) -> Estimate:
        """The noise is taken to have the colour of the mean."""
        colour = dr.square(self.mean) + 1e-3 * self.variance + 1e-30
        variance = self.variance * dr.dot(colour / dr.sum(colour), dr.rcp(dr.square(divisor)))
        return Estimate(self.mean / divisor, variance)
