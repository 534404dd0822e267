"""Corrects the cache's light in a picture, as far as the samples of its residual allow.

The residual is filtered by the rule of ``shrinkage``. Its signal is the cache's error, which is
expected where the cache has detail: at its streaks and misplaced shadow edges.
"""

from __future__ import annotations

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey

from .estimate import Estimate
from .moments import Moments
from .pyramid import EdgeStops, Pyramid, PyramidLevel
from .raster import Raster
from .shrinkage import significant_part, texture, wiener_gain

LEVELS = 7
STREAK = 0.035  # in a poor cache, detail below this share of the light is taken to be an artefact
WINDOW = 16.0  # the effective number of independent values in a local mean
COARSE_ERROR = 0.15  # the relative error that is expected of the cache at the coarsest level
# For ``error_share``:
LEAST_ERROR = 0.001  # no cache is taken to be better than this
LARGEST_POWER = 4.0  # larger ones are clipped, so that fireflies do not decide the fit
RIDGE = 0.015  # the weight of the assumption that the noise is as its samples say


def error_share(raster: Raster, power: mi.Float, noise: mi.Float, detail: mi.Float) -> mi.Float:
    """The c that best explains a band as power = a noise + c detail, over the whole picture.

    c is small for a good cache, which then gets little of the samples' noise. a is below 1 where
    stratification has cancelled some of that.
    """
    scale = dr.rcp(noise + detail + 1e-30)
    y = dr.minimum(power * scale, LARGEST_POWER)
    n = noise * scale
    d = detail * scale
    terms = [n * n, n * d, d * d, n * y, d * y]
    dr.eval(terms)
    nn, nd, dd, ny, dy = map(raster.mean, terms)
    nn = nn + RIDGE
    ny = ny + RIDGE
    dd = dd + 1e-12
    a = dr.clip((ny * dd - dy * nd) / (nn * dd - nd * nd), 0.3, 2)
    c = dr.maximum((dy - a * nd) / dd, LEAST_ERROR)
    dr.eval(c)
    return c


def _band_correction(
    level: PyramidLevel, cached: mi.Vector3f, residual: Estimate, light: mi.Float
) -> mi.Vector3f:
    """What to add to a band of the cache, whose level has the power ``light``."""
    c = cached
    r = residual.mean
    dr.schedule(c, r)
    products = mi.Vector4f(dr.dot(r, r), dr.dot(r, c), dr.dot(c, c), residual.variance)
    means = level.local_mean(products)
    dr.eval(means)
    rr, rc, cc, noise = means
    error = error_share(level.raster, rr, noise, cc)

    # The share of the cache's detail that is false: a regression of the residual on it, drawn
    # towards 1 for faint detail. It is negative where the cache has too little contrast.
    faint = error * STREAK**2 * light
    trust = WINDOW * error
    expected = noise * faint / (faint + cc + 1e-30)
    false = dr.clip((expected - trust * rc) / (trust * cc + noise + 1e-30), -1, 1)
    unexplained = rr + false * (2 * rc + false * cc)
    gain = wiener_gain(unexplained, noise, error * cc)
    return gain * r - (1 - gain) * false * c


def _coarse_correction(raster: Raster, term: Estimate, light: mi.Float) -> mi.Vector3f:
    power = dr.squared_norm(term.mean)
    detail = COARSE_ERROR**2 * light
    expected = error_share(raster, power, term.variance, detail) * detail
    return term.mean * wiener_gain(power, term.variance, expected)


def irradiance_of(cached: Moments) -> mi.Float:
    """The cached light without its texture."""
    return dr.maximum(grey(cached.mean), 0) / grey(texture(cached.albedo))


def correct(
    raster: Raster,
    cached: Moments,
    terms: Sequence[Estimate],
    stops: EdgeStops,
    darkness: mi.Float,
) -> tuple[mi.Vector3f, mi.Vector3f]:
    """The fine and the coarse part of what to add to the ``cached`` layer.

    ``terms`` are the residual at the cache's lookups, and then the noisier parts of its error.
    """
    # The cache's error grows with its light, though less than in proportion.
    divisor = texture(cached.albedo) * dr.sqrt(1 + irradiance_of(cached) / darkness)
    # Divided by the exact albedo, so that no texture counts as the cache's detail.
    untextured = Estimate(cached.mean / (cached.albedo + 1e-4), mi.Float(0))
    textured = cached.albedo / divisor  # turns that into the residual's units
    dr.schedule(divisor, textured)
    noisy = [term.pooled(raster).demodulated(divisor) for term in terms]
    pyramid = Pyramid(raster, stops, cached.albedo, [untextured, *noisy])

    def light() -> mi.Float:
        return dr.squared_norm(textured * pyramid.remainders()[0].mean) + 3 * dr.square(darkness)

    fine = mi.Vector3f(0)
    for level, (detail, residual, *later) in pyramid.bands(LEVELS):
        dr.eval(pyramid.pictures, detail.mean, residual, later)
        fine += _band_correction(level, textured * detail.mean, residual, light())
        fine += sum(significant_part(level, band) for band in later)
        dr.schedule(fine)
    coarse = sum(_coarse_correction(raster, term, light()) for term in pyramid.remainders()[1:])
    return fine * divisor, coarse * divisor
