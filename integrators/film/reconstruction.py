"""Makes one picture of a tile's layers: the cached light, its correction, and the traced light."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.camera.layers import GBuffer

from .correction import correct, irradiance_of
from .estimate import Estimate
from .moments import CheckMoments, Moments, PixelMoments, typical_level
from .outliers import outlier_limit, separate_outliers, without_dark_specks
from .pixel_filter import PixelFilter
from .pyramid import EdgeStops
from .raster import Raster
from .shrinkage import denoise, texture

DARKNESS = 0.1  # of the picture's typical level; differences below that count for little
# Factors on the edge stops of the traced and the in-scattered layer. A reflection changes faster
# with the normal than diffuse light does. What a medium scatters depends on the surface behind it
# only by its distance.
SHARPNESS = 3.0, 0.0

# Blends a correction, without its texture, with those of other frames.
Sharing = Callable[[GBuffer, "mi.Vector3f"], "mi.Vector3f"]


def shading_of(raster: Raster, cached: Moments) -> tuple[mi.Float, mi.Float]:
    """The logarithm of the cached light without its texture, and the level that counts as dark."""
    irradiance = irradiance_of(cached)
    darkness = DARKNESS * typical_level(raster, irradiance) + 1e-30
    dr.eval(darkness)
    return dr.log(irradiance + darkness), darkness


def _spread(light: mi.Vector3f, weight: mi.Float) -> mi.Vector3f:
    """The sum of ``light``, shared out over the whole picture in proportion to ``weight``."""
    dr.eval(light, weight)
    total = mi.Vector3f([dr.sum(channel) for channel in light])
    return total * (weight / (dr.sum(weight) + 1e-30))


def reconstruct(
    raster: Raster,
    pictures: list[mi.Vector3f],
    moments: PixelMoments,
    checks: CheckMoments | None,
    rfilter: PixelFilter,
    share: Sharing | None = None,
) -> tuple[mi.Vector3f, mi.Float | None]:
    """``pictures`` are the visible light and the noisy layers, after ``rfilter``.

    Returns the colours and, if there are ``checks``, the cache's error around each pixel.
    """
    visible, *noisy = pictures
    cached = moments.cached()
    gbuffer = moments.gbuffer()
    terms = [] if checks is None else checks.terms()
    brightness = dr.max(sum(pictures))
    shading, darkness = shading_of(raster, cached)
    # The residual counts, or light that the cache has missed would pass for fireflies.
    found = brightness + (dr.maximum(dr.max(terms[0].mean), 0) if terms else 0)
    dim = DARKNESS * typical_level(raster, brightness) + 1e-30
    limit = outlier_limit(raster, found, dim)
    dr.eval(limit, dim, shading)

    colour = visible
    count = dr.maximum(moments.count, 1)
    for picture, layer, sharpness in zip(noisy, moments.noisy(), SHARPNESS, strict=False):
        variance = rfilter.convolved(raster, layer.variance / count)
        # No sample is negative, so a pixel beside a highlight has no more noise than light.
        estimate = Estimate(picture, dr.minimum(variance, dr.squared_norm(picture)))
        estimate, highlights, fireflies = separate_outliers(raster, estimate, limit)
        albedo = rfilter.convolved(raster, layer.albedo)
        estimate = estimate.stratified(raster, albedo)
        stops = EdgeStops.of(gbuffer, shading, sharpness)
        smooth = denoise(raster, estimate, albedo, stops, rfilter.footprint, fireflies)
        colour = colour + highlights + smooth
        dr.eval(colour)
    # Lone fireflies have been left out so far. Without their light, the mean would be too low.
    sampled = moments.count > 0  # the pixel filter's border is not
    lost = (sum(pictures) - colour) & sampled
    colour += _spread(lost, dr.clip(grey(colour), 0, limit) & sampled)
    # Filters overshoot, so light is kept from going negative. A spectrum outside sRGB's gamut is.
    least = dr.minimum(colour if mi.is_spectral else visible, 0)
    error = None
    if terms:
        # Fireflies join the noisiest term. Their light stays wherever they are many.
        near, agreed, rest = separate_outliers(raster, terms[0], limit)
        stops = EdgeStops.of(gbuffer, shading)
        fine, coarse = correct(raster, cached, (near, terms[1], terms[2] + rest), stops, darkness)
        unnoticed = DARKNESS * dr.square(raster.mean(dr.sqrt(dr.abs(brightness)))) + dim
        error = dr.abs(grey(coarse)) / (grey(colour + dr.maximum(coarse, 0)) + unnoticed)
        change = fine + coarse
        if share is not None:
            divisor = texture(cached.albedo)
            change = divisor * share(gbuffer, change / divisor)
        corrected = colour + rfilter.convolved(raster, change + agreed)
        colour = without_dark_specks(raster, corrected, colour)
    return dr.maximum(colour, least), error
