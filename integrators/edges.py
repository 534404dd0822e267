"""Calms the crisp light of a frame along its edges and streaks, and never across them."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from .raster import Raster

DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1))
# A line's misfit counts for this much, beside the noise of the two pixels that it joins.
MISFIT_WEIGHT = 3.0
OWN_WEIGHT = 0.2  # so that no line outweighs the pixel more than five times
# A pixel this much noisier than all around it holds something that they lack, such as a far lamp.
LONELY = 6.0


def calm(raster: Raster, colour: mi.Vector3f, variance: mi.Float) -> mi.Vector3f:
    """Draw each pixel towards the mean of two opposite neighbours, as far as it is noisy itself.

    ``variance`` is that of each pixel, summed over the channels. One without any stays as it is.
    """
    variance = dr.minimum(variance, LONELY * raster.around(variance))
    table = dr.ravel(mi.Vector4f(*colour, variance))
    dr.eval(table)
    own = dr.gather(mi.Vector4f, table, mi.UInt32(raster.pixel))

    def line(right: int, down: int) -> tuple[mi.Vector3f, mi.Float, mi.Bool]:
        """The step to its mean, the variance of that mean, and whether both ends exist."""
        ends = raster.shifted(right, down), raster.shifted(-right, -down)
        a, b = (dr.gather(mi.Vector4f, table, *end) for end in ends)
        whole = ends[0][1] & ends[1][1]
        return ((a.xyz + b.xyz) / 2 - own.xyz) & whole, (a.w + b.w) / 4, whole

    lines = [line(*direction) for direction in DIRECTIONS]
    excess = [(dr.squared_norm(step) - noise - own.w) & whole for step, noise, whole in lines]
    misfits = dr.ravel(mi.Vector4f(*excess))
    dr.eval(misfits)
    change, total = mi.Vector3f(0), mi.Float(1)
    for index, ((right, down), (step, noise, whole)) in enumerate(
        zip(DIRECTIONS, lines, strict=True)
    ):
        along = (raster.shifted(right * each, down * each) for each in (-1, 0, 1))
        misfit = sum(dr.gather(mi.Float, misfits, 4 * at + index, inside) for at, inside in along)
        doubt = noise + MISFIT_WEIGHT * dr.maximum(misfit / 3, 0) + OWN_WEIGHT * own.w
        weight = (own.w / doubt) & whole & (doubt > 0)
        change, total = change + weight * step, total + weight
    return own.xyz + change / total
