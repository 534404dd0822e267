"""Smooths the traced layer of a frame, as far as its own noise hides any detail."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey, where
from neural_radiosity.transport.layers import GBuffer

from .raster import Raster, packed

STRIDES = (1, 2, 4, 8, 1)  # the last round removes the grid pattern of the wide ones
# Pixels further apart than this never meet.
REACH = sum(STRIDES) + 1
# Two pixels mix unless they differ by more than about this many standard deviations.
DEVIATIONS = 3.0
MEDIUM_DEVIATIONS = 5.0  # its samples often all miss a shaft, and so understate their noise
NORMAL_SPREAD = 0.2  # the difference of normals at which a weight has fallen to 1 / e
DISTANCE_SPREAD = 0.2  # relative, for each pixel between them
DARKEST_ALBEDO = 1e-3  # darker channels are not divided by their albedo, and not filtered
# A sample may be this many times as bright as its surroundings, and still pass for noise.
CONTRAST = 48.0


def _exchange(
    raster: Raster, stride: mi.Int32, light: mi.Float, geometries: mi.Float, albedos: mi.Float
) -> mi.Float:
    """One round. What a pixel gains, its neighbour loses, so the picture keeps its light."""

    def read(pixel: mi.UInt32, active: mi.Bool | bool = True) -> list[mi.Vector4f]:
        return [
            dr.gather(mi.Vector4f, table, pixel, active) for table in (light, geometries, albedos)
        ]

    own, geometry, albedo = read(mi.UInt32(raster.pixel))

    def mixed() -> mi.Vector4f:
        colour, variance, kept = mi.Vector3f(own.xyz), mi.Float(0), mi.Float(1)
        for pixel, inside, weight in raster.neighbours(stride):
            other, other_geometry, other_albedo = read(pixel, inside)
            step = other.xyz - own.xyz
            tolerance = dr.minimum(own.w + other.w, dr.minimum(albedo.w, other_albedo.w))
            unlike = dr.square(dr.minimum(dr.squared_norm(step) / (tolerance + 1e-30), 6))
            unlike += dr.squared_norm(other_geometry.xyz - geometry.xyz) / NORMAL_SPREAD**2
            unlike += dr.square(
                (other_geometry.w - geometry.w) / (DISTANCE_SPREAD * mi.Float(stride))
            )
            weight = weight * dr.exp(-dr.minimum(unlike, 30))
            share = weight * dr.minimum(other_albedo.xyz / dr.maximum(albedo.xyz, 1e-30), 1)
            colour += share * step
            variance += dr.square(grey(share)) * other.w
            kept -= grey(share)
        return mi.Vector4f(*colour, variance + dr.square(kept) * own.w)

    return dr.ravel(where(dr.max(albedo.xyz) > 0, mixed, own))


def largest_noise_step(raster: Raster, brightness: mi.Float, samples: mi.Float) -> mi.Float:
    """The largest step that noise may explain. It keeps subpixel highlights from spreading."""
    root = dr.sqrt(dr.sqrt(dr.maximum(brightness, 0)))  # so that no one neighbour sways the mean
    return (root**4 + raster.around(root) ** 4) * CONTRAST / dr.maximum(samples, 1)


def denoise(
    raster: Raster,
    traced: mi.Vector3f,
    variance: mi.Float,
    largest_step: mi.Float,
    gbuffer: GBuffer,
    deviations: float,
) -> mi.Vector3f:
    """An à-trous filter (Dammertz et al., 2010), on the light without its surfaces' textures.

    ``variance`` is that of each pixel of ``traced``, summed over the channels. Pixels that differ
    by more than the ``largest_step`` of either stay apart.
    """
    textured = gbuffer.albedo > DARKEST_ALBEDO
    divisor = dr.select(textured, gbuffer.albedo, 1)
    relative = (variance / grey(dr.square(divisor))) & dr.any(textured)
    # A few samples often miss the light that their neighbours find.
    relative = dr.maximum(relative, raster.around(relative))
    light = packed((traced / divisor) & textured, deviations**2 * relative)
    geometries = packed(gbuffer.normal, dr.log(gbuffer.distance + 1e-30))
    albedos = packed(gbuffer.albedo & textured, 3 * dr.square(largest_step / grey(divisor)))
    for stride in STRIDES:
        dr.eval(light, geometries, albedos)
        light = _exchange(raster, dr.opaque(mi.Int32, stride), light, geometries, albedos)
    smoothed = raster.own(light)
    return dr.select(textured, smoothed.xyz * divisor, traced)
