"""Corrects the cache's light in a picture, as far as the samples of its residual allow.

The residual is filtered as in ``shrinkage``. Its signal is the cache's error, and that is largest
where the cache has the most detail: at its streaks and misplaced shadow edges.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from .moments import Moments
from .pyramid import Band, EdgeStops, PyramidLevel, levels
from .raster import Raster, packed
from .shrinkage import Estimate, significant_part, texture, wiener_gain

LEVELS = 6
# Power counts as signal beyond this multiple of its noise. That is stricter than for traced light,
# since a band that gets no correction still has the detail of the cache.
SIGNIFICANCE = 4.0
STREAK = 0.05  # in a poor cache, detail below this share of the light is taken to be an artefact
WINDOW = 16.0  # the effective number of independent values in a local mean
COARSE_ERROR = 0.15  # the relative error that is expected of the cache at the coarsest level
# For ``calibrate``:
LEAST_ERROR = 0.001  # no cache is taken to be better than this
LARGEST_POWER = 4.0  # larger ones are clipped, so that fireflies do not decide the fit
RIDGE = 0.015  # the weight of the assumption that the noise is as its samples say
ERROR_MARGIN = 2.0  # a factor on the error, which that clipping makes too low


def calibrate(power: mi.Float, noise: mi.Float, detail: mi.Float) -> tuple[mi.Float, mi.Float]:
    """The a and c that best explain a band as power = a noise + c detail, over the whole picture.

    c is small for a good cache, which then gets little of the samples' noise. a is below 1 where
    stratification has cancelled some of that.
    """
    scale = dr.rcp(noise + detail + 1e-30)
    y = dr.minimum(power * scale, LARGEST_POWER)
    n = noise * scale
    d = detail * scale
    terms = [n * n, n * d, d * d, n * y, d * y]
    dr.eval(terms)
    count = dr.opaque(mi.Float, len(power))
    nn, nd, dd, ny, dy = (dr.sum(term) / count for term in terms)
    nn = nn + RIDGE
    ny = ny + RIDGE
    dd = dd + 1e-12
    a = dr.clip((ny * dd - dy * nd) / (nn * dd - nd * nd), 0.3, 2)
    c = ERROR_MARGIN * dr.maximum((dy - a * nd) / dd, LEAST_ERROR)
    dr.eval(a, c)
    return a, c


def _band_correction(
    level: PyramidLevel, cached: mi.Vector3f, residual: Band, light: mi.Float
) -> mi.Vector3f:
    """What to add to a band of the cache, whose level has the power ``light``."""
    c = cached
    r = residual.detail
    products = mi.Vector4f(dr.dot(r, r), dr.dot(r, c), dr.dot(c, c), residual.noise)
    means = level.local_mean(products)
    dr.eval(means)
    rr, rc, cc, noise = means
    noise_scale, error = calibrate(rr, noise, cc)

    # The share of the cache's detail that is false: a regression of the residual on it, drawn
    # towards 1 for faint detail.
    faint = error * STREAK**2 * light
    trust = WINDOW * error
    expected = noise_scale * noise * faint / (faint + cc + 1e-30)
    false = dr.clip((expected - trust * rc) / (trust * cc + noise_scale * noise + 1e-30), 0, 1)
    unexplained = rr + false * (2 * rc + false * cc) - SIGNIFICANCE * noise
    gain = wiener_gain(dr.maximum(error * cc, unexplained), noise_scale * noise)
    return gain * r - (1 - gain) * false * c


def _coarsest(term: mi.Vector4f, light: mi.Float) -> mi.Vector3f:
    power = dr.squared_norm(term.xyz)
    detail = COARSE_ERROR**2 * light
    noise_scale, error = calibrate(power, term.w, detail)
    signal = dr.maximum(error * detail, power - SIGNIFICANCE * term.w)
    return term.xyz * wiener_gain(signal, noise_scale * term.w)


def correct(
    raster: Raster,
    cached: Moments,
    terms: tuple[Estimate, Estimate],
    stops: EdgeStops,
    darkness: mi.Float,
) -> tuple[mi.Vector3f, mi.Vector3f]:
    """The fine and the coarse part of what to add to the ``cached`` layer.

    ``terms`` are the residual at the cache's lookups, and the far noisier rest of its error.
    """
    divisor = texture(cached.albedo)
    near, far = (term.demodulated(divisor) for term in (terms[0], terms[1].pooled(raster)))
    # Divided by the exact albedo, so that no texture counts as the cache's detail.
    prior = packed(cached.mean / (cached.albedo + 1e-4), mi.Float(0))
    textured = cached.albedo / divisor  # turns that into the residual's units
    change = mi.Vector3f(0)
    for level in levels(raster, stops, LEVELS, cached.albedo):
        dr.eval(prior, near, far, change, textured)
        detail, prior = level.split(prior)
        residual, near = level.split(near)
        rest, far = level.split(far)
        dr.schedule(detail.detail, residual, prior, near, far)
        change += significant_part(level, rest, SIGNIFICANCE)
        light = textured * raster.own(prior).xyz
        power = dr.squared_norm(light) + 3 * dr.square(darkness)
        change += _band_correction(level, textured * detail.detail, residual, power)
    coarse = _coarsest(raster.own(near), power) + _coarsest(raster.own(far), power)
    return change * divisor, coarse * divisor
