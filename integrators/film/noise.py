"""Measures, from a first round of samples, the noise that a band would show after filtering.

A pixel's own samples must not set its count. If they did, the one that hit a small lamp would
count for less than those that missed it, and the lamp would be too dim. So each pixel is given the
variance of its neighbours.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey

from .moments import CheckMoments, PixelMoments, typical_level
from .pyramid import EdgeStops, noise_left
from .raster import Raster
from .reconstruction import SHARPNESS, shading_of

# A few samples miss most edges, so the contrast between neighbours counts as variance too.
CONTRAST_WEIGHT = 0.25
# At the rim of a lamp, a highlight or a lit edge, a few samples bring most of a pixel's light, and
# a first round seldom has them. So variance counts more by the square of the neighbours' range.
RANGE_WEIGHT = 1.5
SMOOTHED_LEVELS = 2  # the filter is expected to remove the noise of so many bands
TRACED_WEIGHT = 5.0  # reflections often have detail in those bands, and then keep their noise


class Noise:
    """The variance of one sample of each pixel, relative to its level."""

    def __init__(self, raster: Raster, moments: PixelMoments) -> None:
        self.raster = raster
        self.moments = moments
        self.level = grey(moments.visible().mean + sum(layer.mean for layer in moments.noisy()))
        self.shading, _ = shading_of(raster, moments.cached())
        dr.eval(self.level, self.shading)
        self.darkness = dr.square(typical_level(raster, self.level) / 3)
        dr.eval(self.darkness)
        self.rim_factor = 1 + RANGE_WEIGHT * dr.square(self._range())

    def of_camera_samples(self) -> mi.Float:
        visible = self.moments.visible()
        traced, *media = self.moments.noisy()
        shown = self.raster.around(self._relative(visible.variance))
        shown += CONTRAST_WEIGHT * self._contrast(grey(visible.mean)) / self.moments.count
        # A sample that finds a glint also makes its pixel unlike the others.
        left = self.raster.around(self._left(traced.albedo, SHARPNESS[0]))
        shown += TRACED_WEIGHT * left * self._pooled(traced.variance)
        shown *= self.rim_factor
        # Smoothing would leave a blotch where all adjacent pixels missed a light shaft.
        shown += sum(self._pooled(medium.variance) for medium in media)
        return dr.select(shown > 0, shown, 0)

    def of_checks(self, checks: CheckMoments) -> mi.Float:
        """Distant terms are left out, since the filter keeps only their coarsest bands."""
        near, nearby, _ = checks.terms()
        variance = (near.variance + nearby.variance) * checks.count
        shown = self._left(self.moments.cached().albedo) * self._pooled(variance) * self.rim_factor
        return dr.select(shown > 0, shown, 0)

    def _relative(self, variance: mi.Float) -> mi.Float:
        relative = variance / (3 * (dr.square(self.level) + self.darkness))
        return relative & dr.isfinite(relative)

    def _pooled(self, variance: mi.Float) -> mi.Float:
        """The adjacent pixels may all have missed a rare path, so those further away count too."""
        relative = self._relative(variance)
        return (self.raster.around(relative) + self.raster.around(relative, 3)) / 2

    def _left(self, albedo: mi.Vector3f, sharpness: float = 1) -> mi.Float:
        """The share of its variance that a pixel keeps when it is averaged with those like it."""
        stops = EdgeStops.of(self.moments.gbuffer(), self.shading, sharpness)
        left = noise_left(self.raster, stops, albedo, SMOOTHED_LEVELS)
        # Rough glass has no cached light. However flat, it shows the detail of what is behind it.
        return dr.select(dr.max(self.moments.cached().albedo) > 0, left, dr.sqrt(left))

    def _range(self) -> mi.Float:
        """The logarithm of the brightest neighbour's level over the darkest one's."""
        level = dr.log(dr.maximum(self.level, 0) + dr.sqrt(self.darkness))
        mean = self.raster.around(level)
        around = [
            dr.select(inside, dr.gather(mi.Float, level, lane, inside), mean)
            for lane, inside, _ in self.raster.neighbours()
        ]
        return dr.max(around) - dr.min(around)

    def _contrast(self, picture: mi.Float) -> mi.Float:
        """The squared relative difference between the pixels on either side of each."""
        table = dr.ravel(mi.Vector2f(picture, self.level))
        dr.eval(table)
        total = mi.Float(0)
        for right, down in ((1, 0), (0, 1)):
            ahead = self.raster.shifted(right, down)
            behind = self.raster.shifted(-right, -down)
            a = dr.gather(mi.Vector2f, table, *ahead)
            b = dr.gather(mi.Vector2f, table, *behind)
            contrast = dr.square(a.x - b.x) / (dr.square(a.y + b.y) + 4 * self.darkness)
            total += contrast & ahead[1] & behind[1]
        return total
