"""Removes noise by empirical Wiener filtering: each band keeps the share that its noise allows.

A band with signal power S and noise N is multiplied by S / (S + N). More samples mean less noise,
so every share goes to 1, and the picture to that of its samples.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey

from .pyramid import Band, EdgeStops, PyramidLevel, levels
from .raster import Raster, packed

LEVELS = 5  # the last one's neighbours are 16 pixels away
SIGNIFICANCE = 1.8  # power counts as signal beyond this multiple of its noise
# Gains above this are rounded up to 1. Otherwise a tenth of a bright highlight would be blurred,
# and show as a halo around it.
CERTAIN_GAIN = 0.9
OUTLIER = 12.0  # a pixel's light beyond this many times that of its surroundings is not blurred
AGREEING = 2.5  # such light is a highlight, and no firefly, if more samples than this found it
SURROUNDINGS = 3  # their distance in pixels, which is beyond the reach of a pixel filter
# Stratification lowers a pixel's noise once about this many of its samples find the light, and in
# full where the relative contrast across the pixel is EDGE_CONTRAST.
STRATIFIED_FROM = 2.0
EDGE_CONTRAST = 0.5
BAND_AREA = 0.6  # a pixel filter that covers this many more pixels halves the finest band's noise
# Light is divided by an albedo plus these, so that the noise of a dark channel is not magnified.
ALBEDO_SHARE = 0.3  # of the mean of all channels
LEAST_ALBEDO = 0.02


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

    def stratified(self, raster: Raster) -> Estimate:
        """At an edge, the variance of n stratified samples falls as n^-1.5 (Mitchell, 1996).

        Only samples that find the light count, and their number is about mean² / variance.
        Away from edges, less noise would be assumed than there is, and that would leave specks.
        """
        count = dr.squared_norm(self.mean) / (self.variance + 1e-30)
        at_edge = dr.minimum(raster.contrast(grey(self.mean)) / EDGE_CONTRAST, 1) ** 4
        factor = dr.lerp(1, dr.rsqrt(1 + count / STRATIFIED_FROM), at_edge)
        return Estimate(self.mean, self.variance * factor)

    def demodulated(self, divisor: mi.Vector3f) -> mi.Float:
        """The first level of a pyramid. The noise is taken to have the colour of the mean."""
        colour = dr.square(self.mean) + 1e-3 * self.variance + 1e-30
        variance = self.variance * dr.dot(colour / dr.sum(colour), dr.rcp(dr.square(divisor)))
        return packed(self.mean / divisor, variance)


def wiener_gain(signal: mi.Float, noise: mi.Float) -> mi.Float:
    signal = dr.maximum(signal, 0)
    return dr.select(noise > 0, signal / (signal + noise), 1)


def significant_part(level: PyramidLevel, band: Band, significance: float) -> mi.Vector3f:
    """The band where its local power exceeds ``significance`` times its noise."""
    dr.schedule(band.detail)
    power, noise, *_ = level.local_mean(mi.Vector4f(dr.squared_norm(band.detail), band.noise, 0, 0))
    gain = wiener_gain(power - significance * noise, noise)
    return band.detail * dr.minimum(gain / CERTAIN_GAIN, 1)


def texture(albedo: mi.Vector3f) -> mi.Vector3f:
    """What light is divided by before it is filtered, so that textures stay sharp."""
    return albedo + ALBEDO_SHARE * grey(albedo) + LEAST_ALBEDO


def outlier_limit(raster: Raster, brightness: mi.Float) -> mi.Float:
    root = dr.sqrt(dr.sqrt(dr.maximum(brightness, 0)))  # so that no one neighbour sways the mean
    return OUTLIER * raster.around(root, SURROUNDINGS) ** 4


def separate_outliers(
    raster: Raster, estimate: Estimate, limit: mi.Float
) -> tuple[Estimate, mi.Vector3f, Estimate]:
    """The light up to ``limit``, the excess that is a highlight, and that which is a firefly.

    In a highlight, several samples of a pixel and its neighbours have found the excess.
    """
    size = dr.max(dr.abs(estimate.mean))
    share = dr.select(size > limit, 1 - limit / size, 0)
    excess = estimate * share
    table = packed(excess.mean, excess.variance)
    dr.eval(table)
    taps = raster.neighbours()
    pooled = raster.own(table) + sum(dr.gather(mi.Vector4f, table, at, on) for at, on, _ in taps)
    agreed = dr.select(dr.squared_norm(pooled.xyz) > AGREEING * pooled.w, 1.0, 0.0)
    bounded = estimate * (1 - share)
    bounded.variance &= share * agreed == 0  # a highlight reaches the limit whatever its noise
    return bounded, excess.mean * agreed, excess * (1 - agreed)


def denoise(
    raster: Raster,
    estimate: Estimate,
    albedo: mi.Vector3f,
    stops: EdgeStops,
    footprint: float = 1,
    fireflies: Estimate | None = None,
) -> mi.Vector3f:
    """A layer of traced light, without the detail that its noise explains.

    Its ``fireflies`` are added without any detail, and only where there are many.
    A pixel filter with a ``footprint`` of several pixels has taken noise out of the finest bands.
    """
    divisor = texture(albedo)
    picture = estimate.pooled(raster).demodulated(divisor)
    glitter = (fireflies or estimate * 0).demodulated(divisor)
    kept = mi.Vector3f(0)
    extra_area = dr.opaque(mi.Float, (footprint - 1) / BAND_AREA)
    for level in levels(raster, stops, LEVELS, albedo):
        dr.eval(picture, glitter, kept)
        band, picture = level.split(picture)
        _, glitter = level.split(glitter)
        band.noise /= 1 + extra_area / dr.square(mi.Float(level.stride))
        dr.schedule(picture, glitter)
        kept += significant_part(level, band, SIGNIFICANCE)
    sheen = raster.own(glitter)
    gain = wiener_gain(dr.squared_norm(sheen.xyz) - AGREEING * sheen.w, sheen.w)
    return (kept + raster.own(picture).xyz + gain * sheen.xyz) * divisor
