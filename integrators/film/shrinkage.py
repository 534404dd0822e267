"""Removes noise by empirical Wiener filtering: each band keeps the share that its noise allows.

``wiener_gain`` is the one rule for every band of every layer. More samples mean less noise, so all
gains go to 1, and the picture to that of its samples.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey

from .estimate import Estimate
from .pyramid import EdgeStops, Pyramid, PyramidLevel
from .raster import Raster

LEVELS = 5  # the last one's neighbours are 16 pixels away
SIGNIFICANCE = 3.0  # power counts as signal beyond this multiple of its noise
# Gains above this are rounded up to 1. Otherwise a tenth of a bright highlight would be blurred,
# and show as a halo around it.
CERTAIN_GAIN = 0.8
BAND_AREA = 0.4  # a pixel filter that covers this many more pixels halves the finest band's noise
# Light is divided by an albedo plus these, so that the noise of a dark channel is not magnified.
ALBEDO_SHARE = 0.3  # of the mean of all channels
LEAST_ALBEDO = 0.02


def wiener_gain(power: mi.Float, noise: mi.Float, expected: mi.Float | float = 0) -> mi.Float:
    """S / (S + N), where S is the significant part of ``power``, and at least ``expected``."""
    signal = dr.maximum(power - SIGNIFICANCE * noise, expected)
    gain = dr.minimum(signal / (signal + noise) / CERTAIN_GAIN, 1)
    return dr.select(noise > 0, gain, 1)


def significant_part(level: PyramidLevel, band: Estimate) -> mi.Vector3f:
    dr.schedule(band.mean)
    moments = mi.Vector4f(dr.squared_norm(band.mean), band.variance, 0, 0)
    power, noise, *_ = level.local_mean(moments)
    return band.mean * wiener_gain(power, noise)


def texture(albedo: mi.Vector3f) -> mi.Vector3f:
    """What light is divided by before it is filtered, so that textures stay sharp."""
    return albedo + ALBEDO_SHARE * grey(albedo) + LEAST_ALBEDO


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
    pictures = estimate.pooled(raster), fireflies or estimate * 0
    pyramid = Pyramid(raster, stops, albedo, [each.demodulated(divisor) for each in pictures])
    extra_area = dr.opaque(mi.Float, (footprint - 1) / BAND_AREA)
    kept = mi.Vector3f(0)
    for level, (band, _) in pyramid.bands(LEVELS):
        dr.schedule(pyramid.pictures)
        band.variance /= 1 + extra_area / dr.square(mi.Float(level.stride))
        kept += significant_part(level, band)
        dr.schedule(kept)
    light, sheen = pyramid.remainders()
    kept += sheen.mean * wiener_gain(dr.squared_norm(sheen.mean), sheen.variance)
    return (kept + light.mean) * divisor
