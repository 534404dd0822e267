"""Smooths the traced layer of a frame, as far as its own noise hides any detail."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey
from neural_radiosity.transport.light import Source
from neural_radiosity.transport.packets import where

from .raster import Raster, packed

STRIDES = (1, 2, 4, 8, 1)
# Pixels further apart than this never meet.
REACH = sum(STRIDES) + 1
# Two pixels mix unless they differ by more than about this many standard deviations.
DEVIATIONS = 3.0
HAZE_DEVIATIONS = 5.0  # its samples often all miss a shaft, and so understate their noise
NORMAL_SPREAD = 0.2
DISTANCE_SPREAD = 0.2  # relative, for each pixel between them
FAINTEST_TINT = 1e-3
# A sample may be this many times as bright as its surroundings, and still pass for noise.
CONTRAST = 48.0


def _exchange(
    raster: Raster, stride: mi.Int32, light: mi.Float, forms: mi.Float, tints: mi.Float
) -> mi.Float:
    """One round. What a pixel gains, its neighbour loses, so the picture keeps its light."""

    def read(pixel: mi.UInt32, active: mi.Bool | bool = True) -> list[mi.Vector4f]:
        return [dr.gather(mi.Vector4f, table, pixel, active) for table in (light, forms, tints)]

    own, form, tint = read(mi.UInt32(raster.pixel))

    def mixed() -> mi.Vector4f:
        colour, variance, kept = mi.Vector3f(own.xyz), mi.Float(0), mi.Float(1)
        for pixel, inside, weight in raster.neighbours(stride):
            other, other_form, other_tint = read(pixel, inside)
            step = other.xyz - own.xyz
            tolerance = dr.minimum(own.w + other.w, dr.minimum(tint.w, other_tint.w))
            unlike = dr.square(dr.minimum(dr.squared_norm(step) / (tolerance + 1e-30), 6))
            unlike += dr.squared_norm(other_form.xyz - form.xyz) / NORMAL_SPREAD**2
            unlike += dr.square((other_form.w - form.w) / (DISTANCE_SPREAD * mi.Float(stride)))
            weight = weight * dr.exp(-dr.minimum(unlike, 30))
            share = weight * dr.minimum(other_tint.xyz / dr.maximum(tint.xyz, 1e-30), 1)
            colour += share * step
            variance += dr.square(grey(share)) * other.w
            kept -= grey(share)
        return mi.Vector4f(*colour, variance + dr.square(kept) * own.w)

    return dr.ravel(where(dr.max(tint.xyz) > 0, mixed, own))


def leeway(raster: Raster, brightness: mi.Float, samples: mi.Float) -> mi.Float:
    """The largest step that noise may explain. Without it, a highlight under a pixel would glow."""
    root = dr.sqrt(dr.sqrt(dr.maximum(brightness, 0)))  # so that no one neighbour sways the mean
    return (root**4 + raster.around(root) ** 4) * CONTRAST / dr.maximum(samples, 1)


def denoise(
    raster: Raster,
    traced: mi.Vector3f,
    variance: mi.Float,
    largest_step: mi.Float,
    source: Source,
    deviations: float,
) -> mi.Vector3f:
    """An à-trous filter (Dammertz et al., 2010), on the light without its surfaces' textures.

    ``variance`` is that of each pixel of ``traced``, summed over the channels. Pixels that differ
    by more than the ``largest_step`` of either stay apart.
    """
    tinted = source.tint > FAINTEST_TINT
    divisor = dr.select(tinted, source.tint, 1)
    relative = (variance / grey(dr.square(divisor))) & dr.any(tinted)
    # A few samples often miss the light that their neighbours find.
    relative = dr.maximum(relative, raster.around(relative))
    light = packed((traced / divisor) & tinted, deviations**2 * relative)
    forms = packed(source.normal, dr.log(source.distance + 1e-30))
    tints = packed(source.tint & tinted, 3 * dr.square(largest_step / grey(divisor)))
    for stride in STRIDES:
        dr.eval(light, forms, tints)
        light = _exchange(raster, dr.opaque(mi.Int32, stride), light, forms, tints)
    smoothed = raster.own(light)
    return dr.select(tinted, smoothed.xyz * divisor, traced)
