"""Reduces the noise of the unfiltered layer along its edges, and never across them."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from .raster import Raster, packed

DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1))  # of the lines through a pixel
# A line's misfit counts for this much, beside the noise of the two pixels that it joins.
MISFIT_WEIGHT = 3.0
GREATEST_STRENGTH = 0.15  # relative to the square of its dimmer end
OWN_WEIGHT = 0.2  # so that no line outweighs the pixel more than five times
# A pixel's variance is at least this multiple of that of the quietest line through it, as a few
# samples can agree by chance.
LEAST_NOISE = 2.0


@dataclass
class _Line:
    """The mean of two opposite neighbours, as an estimate of the pixel between them."""

    step: mi.Vector3f  # from the pixel to it
    variance: mi.Float
    misfit: mi.Float  # the square of the step, less what noise explains
    strength: mi.Float  # as much of the pixel's variance as the line may remove

    @staticmethod
    def through(raster: Raster, table: mi.Float, own: mi.Vector4f, right: int, down: int) -> _Line:
        ends = raster.shifted(right, down), raster.shifted(-right, -down)
        a, b = (dr.gather(mi.Vector4f, table, *end) for end in ends)
        step, variance = (a.xyz + b.xyz) / 2 - own.xyz, (a.w + b.w) / 4
        misfit = (dr.squared_norm(step) - variance - own.w) & ends[0][1] & ends[1][1]
        # The dimmer neighbour limits the strength, or a small lamp would be blended with black.
        dimmer = dr.minimum(dr.squared_norm(a.xyz), dr.squared_norm(b.xyz))
        return _Line(step, variance, misfit, dr.minimum(own.w, GREATEST_STRENGTH * dimmer))


def _floored_variance(raster: Raster, variance: mi.Float) -> mi.Float:
    dr.eval(variance)

    def at(right: int, down: int) -> mi.Float:
        return dr.gather(mi.Float, variance, *raster.shifted(right, down))

    lines = mi.Vector4f([(at(right, down) + at(-right, -down)) / 2 for right, down in DIRECTIONS])
    return dr.maximum(variance, LEAST_NOISE * dr.min(lines))


def filter_along_edges(
    raster: Raster, colour: mi.Vector3f, variance: mi.Float, kept: mi.Float
) -> mi.Vector3f:
    """Blend each pixel with the mean of two opposite neighbours, as far as it is noisy itself.

    ``variance`` is that of one sample, summed over the channels, and a pixel has ``kept`` of it.
    """
    table = packed(colour, kept * _floored_variance(raster, variance))
    dr.eval(table)
    own = raster.own(table)

    lines = [_Line.through(raster, table, own, *direction) for direction in DIRECTIONS]
    misfits = dr.ravel(mi.Vector4f([line.misfit for line in lines]))
    dr.eval(misfits)
    change, total = mi.Vector3f(0), mi.Float(1)
    for index, ((right, down), line) in enumerate(zip(DIRECTIONS, lines, strict=True)):
        along = (raster.shifted(right * each, down * each) for each in (-1, 0, 1))
        misfit = sum(dr.gather(mi.Float, misfits, 4 * at + index, inside) for at, inside in along)
        uncertainty = line.variance + MISFIT_WEIGHT * dr.maximum(misfit / 3, 0) + OWN_WEIGHT * own.w
        weight = (line.strength / uncertainty) & (uncertainty > 0)
        change, total = change + weight * line.step, total + weight
    return own.xyz + change / total
