"""Frequency bands of a picture, by the edge-avoiding à-trous transform (Dammertz et al., 2010).

A picture is the sum of its bands and its coarsest level, whatever the weights are. Each pixel
carries its variance along, so the noise of every band is known.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.camera.layers import GBuffer

from .estimate import Estimate
from .raster import BINOMIAL, Raster, packed

# The differences at which a neighbour's weight has fallen to 1 / e.
NORMAL_SPREAD = 0.4
DISTANCE_SPREAD = 0.1  # of its logarithm, for each pixel between them
BRIGHTNESS_SPREAD = 0.5  # of its logarithm
# A tap may step aside by this share of its distance, to a pixel that is clearly more alike. It
# would otherwise miss thin features that run neither along the rows, the columns nor diagonally.
SIDESTEP = 0.25
CLEARLY_MORE = 1.1
# A pixel on a silhouette is like none of its neighbours, and would keep all its noise. So weights
# are raised until the largest has this value.
BEST_LIKENESS = 0.8
OWN_WEIGHT = 0.25  # of the 3 x 3 binomial kernel
# Beyond the first level, neighbours share some of their samples. For white noise, that changes the
# variance of a band and of the next level by these factors.
BAND_OVERLAP = 0.8
LEVEL_OVERLAP = 1.5


@dataclass
class Tap:
    """One neighbour of each pixel."""

    lane: mi.UInt32
    inside: mi.Bool
    likeness: mi.Float  # from 0 to 1


@dataclass
class EdgeStops:
    """The features whose differences keep two pixels from being mixed."""

    geometry: mi.Float  # packed
    brightness: mi.Float  # a logarithm that has no noise

    @staticmethod
    def of(gbuffer: GBuffer, brightness: mi.Float, sharpness: float = 1) -> EdgeStops:
        """``sharpness`` scales the differences of normals and of brightness."""
        geometry = packed(sharpness * gbuffer.normal, dr.log(gbuffer.distance + 1e-30))
        stops = EdgeStops(geometry, sharpness * brightness / BRIGHTNESS_SPREAD)
        dr.make_opaque(stops)
        return stops

    def tap(self, raster: Raster, right: mi.Int32, down: mi.Int32, stride: mi.Int32) -> Tap:
        """The pixel at this offset from each, which is about ``stride`` pixels away."""
        lane, inside = raster.shifted(right, down)
        step = dr.gather(mi.Vector4f, self.geometry, lane, inside) - raster.own(self.geometry)
        unlike = dr.squared_norm(step.xyz) / NORMAL_SPREAD**2
        unlike += dr.square(step.w / (DISTANCE_SPREAD * mi.Float(stride)))
        unlike += dr.square(dr.gather(mi.Float, self.brightness, lane, inside) - self.brightness)
        return Tap(lane, inside, dr.exp(-dr.minimum(unlike, 60)) & inside)

    def best_tap(self, raster: Raster, right: int, down: int, stride: mi.Int32) -> Tap:
        """The one ``stride`` pixels away in this direction, or a more alike one beside it."""
        best = self.tap(raster, right * stride, down * stride, stride)
        aside = mi.Int32(SIDESTEP * mi.Float(stride) + 0.5)
        for step in (-aside, aside):
            x = right * stride - down * step
            y = down * stride + right * step
            other = self.tap(raster, x, y, stride)
            best = dr.select(other.likeness > CLEARLY_MORE * best.likeness, other, best)
        return best


class PyramidLevel:
    """Eight neighbours of each pixel, which lie about ``2 ** index`` pixels away.

    A picture is ``packed``, with the variance as its fourth value.
    """

    def __init__(self, raster: Raster, stops: EdgeStops, index: int, support: mi.Float) -> None:
        # Opaque, so that all levels share their kernels.
        self.raster = raster
        self.stride = dr.opaque(mi.Int32, 2**index)
        self.overlaps = [
            dr.opaque(mi.Float, x if index else 1) for x in (BAND_OVERLAP, LEVEL_OVERLAP)
        ]
        self.taps = [stops.best_tap(raster, x, y, self.stride) for x, y in BINOMIAL]
        # A pixel that has had few neighbours like it is still noisy, and counts for little.
        supports = [dr.gather(mi.Float, support, tap.lane, tap.inside) for tap in self.taps]
        shares = [dr.minimum(each / support, 1) for each in supports]
        pairs = list(zip(self.taps, shares, strict=True))
        best = dr.max([share * tap.likeness for tap, share in pairs])
        boost = dr.maximum(BEST_LIKENESS / (best + 1e-35), 1)
        for tap, share in pairs:
            tap.likeness = share * dr.minimum(boost * tap.likeness, 1)
        # The share of its footprint that each pixel stands for.
        self.support = support * (OWN_WEIGHT + sum(self._weights()))
        dr.eval([(tap.lane, tap.likeness) for tap in self.taps], self.support)

    def _weights(self) -> list[mi.Float]:
        return [tap.likeness * x for tap, x in zip(self.taps, BINOMIAL.values(), strict=True)]

    def _neighbours(self, table: mi.Float) -> list[mi.Vector4f]:
        return [dr.gather(mi.Vector4f, table, tap.lane, tap.likeness > 0) for tap in self.taps]

    def split(self, picture: mi.Float) -> tuple[Estimate, mi.Float]:
        """The next level's difference from this one, which is a band, and that level."""
        own = self.raster.own(picture)
        change = mi.Vector3f(0)
        total = mi.Float(0)  # of the weights
        squares = mi.Float(0)
        variance = mi.Float(0)
        noise = mi.Float(0)
        for other, weight in zip(self._neighbours(picture), self._weights(), strict=True):
            change = change + weight * (other.xyz - own.xyz)
            total = total + weight
            squares = squares + weight**2
            variance = variance + weight * other.w
            noise = noise + weight**2 * other.w
        scale = dr.rcp(total + OWN_WEIGHT)
        noise = (noise + total**2 * own.w) * scale**2 * self.overlaps[0]
        # Variance spreads as the light does. With squared weights, it would lag behind a firefly.
        left = dr.minimum((squares + OWN_WEIGHT**2) * scale**2 * self.overlaps[1], 1)
        variance = (variance + OWN_WEIGHT * own.w) * scale * left
        return Estimate(-change * scale, noise), packed(own.xyz + change * scale, variance)

    def local_mean(self, values: mi.Vector4f) -> mi.Vector4f:
        """The mean over each pixel and those of its neighbours that are like it."""
        table = dr.ravel(values)
        dr.eval(table)
        pairs = zip(self._neighbours(table), self.taps, strict=True)
        total = self.raster.own(table) + sum(other * tap.likeness for other, tap in pairs)
        return total / (1 + sum(tap.likeness for tap in self.taps))


class Pyramid:
    """Splits several pictures with the same weights, level by level.

    A pixel with a low ``albedo`` says little about the light that arrives, and counts less.
    """

    def __init__(
        self, raster: Raster, stops: EdgeStops, albedo: mi.Vector3f, pictures: list[Estimate]
    ) -> None:
        self.raster = raster
        self.stops = stops
        self.support = dr.sum(albedo) + dr.zeros(mi.Float, len(raster.pixel)) + 1e-3
        self.pictures = [packed(each.mean, each.variance) for each in pictures]
        dr.eval(self.support, self.pictures)

    def bands(self, count: int) -> Iterator[tuple[PyramidLevel, list[Estimate]]]:
        """Each level, from the finest on, with its band of every picture."""
        for index in range(count):
            level = PyramidLevel(self.raster, self.stops, index, self.support)
            splits = list(map(level.split, self.pictures))
            self.support = level.support
            self.pictures = [coarser for _, coarser in splits]
            yield level, [band for band, _ in splits]
            dr.eval(self.pictures)

    def remainders(self) -> list[Estimate]:
        """The pictures, without the bands that have been split off."""
        return [Estimate(each.xyz, each.w) for each in map(self.raster.own, self.pictures)]


def noise_left(raster: Raster, stops: EdgeStops, albedo: mi.Vector3f, count: int) -> mi.Float:
    """The share of each pixel's variance that is left after ``count`` levels."""
    unit = Estimate(mi.Vector3f(0), dr.ones(mi.Float, len(raster.pixel)))
    pyramid = Pyramid(raster, stops, albedo, [unit])
    for _ in pyramid.bands(count):
        pass
    return pyramid.remainders()[0].variance
