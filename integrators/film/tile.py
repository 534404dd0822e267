"""Collects the samples of a part of the film, and keeps their traced layer apart to denoise it."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import as_rgb, grey
from neural_radiosity.base.internals import array_type

from .camera_samples import CameraSamples
from .denoise import DEVIATIONS, MEDIUM_DEVIATIONS, denoise, largest_noise_step
from .edges import filter_along_edges
from .moments import PixelMoments
from .raster import Raster, Rectangle

# With stratification, the variance of unfiltered light falls as n^-1.5. So does that of traced
# light, beyond this many samples.
STRATIFIED_FROM = 8


def _noise_left(rfilter: mi.ReconstructionFilter) -> mi.Float:
    """The share of a pixel's variance that is left after it has shared samples with others."""
    edges, step = np.linspace(-rfilter.radius(), rfilter.radius(), 65, retstep=True)
    weights = np.asarray(rfilter.eval(mi.Float(edges[:-1] + step / 2)))
    return dr.opaque(mi.Float, (np.sum(weights**2) / (step * weights.sum() ** 2)) ** 2)


class FilmTile:
    """Weighted sums for each pixel of ``area``: the film's channels, then the noisy layers'."""

    def __init__(self, film: mi.Film, area: Rectangle, channels: int) -> None:
        self.film, self.area, self.channels = film, area, channels
        self.sums: list[mi.Float] = []
        self.moments: list[mi.Float] = []

    def add(
        self, band: Rectangle, spp: int, rounds: list[CameraSamples], moments: PixelMoments | None
    ) -> None:
        """Add a band's samples, worth ``spp`` in each pixel. With ``moments``, denoise them."""
        rfilter, layered = self.film.rfilter(), moments is not None
        count = mi.Float(rounds[0].layout.sample_counts()) if moments is None else moments.count
        weight = dr.opaque(mi.Float, spp) / count
        if not rfilter.is_box_filter():
            sums = self._splatted(band, rounds, weight, layered)
        elif moments is None:
            sums = rounds[0].layout.sums(self._values(rounds[0], layered)) * weight
        else:
            layers = [layer.mean for layer, _ in moments.noisy()]
            sums = self._row(moments.unfiltered().mean, moments.alpha(), layers) * (weight * count)
        self._accumulate(self.sums, band.grown(rfilter.border_size()), sums)
        if moments is not None:
            self._accumulate(self.moments, band, moments.rows)

    def _row(self, colour: mi.Spectrum, alpha: mi.Float, layers: list[mi.Spectrum]) -> Any:
        has_alpha = mi.has_flag(self.film.flags(), mi.FilmFlags.Alpha)
        values = [*as_rgb(colour), *[alpha] * has_alpha, mi.Float(1)]
        return array_type("ArrayXf")(values + [each for layer in layers for each in as_rgb(layer)])

    def _values(self, samples: CameraSamples, layered: bool) -> Any:
        light, alpha = samples.light, dr.select(samples.light.opaque, 1.0, 0.0)
        if layered:
            return self._row(light.unfiltered, alpha, [layer.radiance for layer in light.noisy()])
        return self._row(light.total(), alpha, [])

    def _splatted(
        self, band: Rectangle, rounds: list[CameraSamples], weight: mi.Float, layered: bool
    ) -> list[mi.Float]:
        count = self.channels + 3 * len(rounds[0].light.noisy()) * layered
        block = mi.ImageBlock(
            [band.width, band.height], [0, 0], count, self.film.rfilter(), True,
            coalesce=rounds[0].layout.size >= 4, warn_negative=False, warn_invalid=False,
        )  # fmt: skip
        dr.eval(weight)
        for samples in rounds:
            values = self._values(samples, layered) * samples.layout.per_sample(weight)
            block.put(samples.position, list(values))
            dr.eval(block.tensor())
        flat = block.tensor().array
        pixel = dr.arange(mi.UInt32, len(flat) // count)
        return [dr.gather(mi.Float, flat, pixel * count + i) for i in range(count)]

    def _accumulate(self, targets: list[mi.Float], part: Rectangle, values: Any) -> None:
        if not targets:
            targets += [dr.zeros(mi.Float, self.area.width * self.area.height) for _ in values]
        lanes = part.lanes_in(self.area)
        for target, value in zip(targets, values, strict=True):
            dr.scatter_add(target, value, lanes, mode=dr.ReduceMode.NoConflicts)
        dr.eval(targets)

    def _finished(self) -> list[mi.Float]:
        if not self.moments:
            return self.sums
        weight, moments = self.sums[self.channels - 1], PixelMoments(self.moments)
        raster, count = Raster.of(self.area.width, self.area.height), dr.maximum(moments.count, 1)

        def picture(start: int) -> mi.Vector3f:
            return (mi.Vector3f(self.sums[start : start + 3]) / weight) & (weight != 0)

        left = _noise_left(self.film.rfilter())
        colour = filter_along_edges(
            raster, picture(0), moments.unfiltered().variance, left / count**1.5
        )
        few = dr.minimum(STRATIFIED_FROM / count, 1)
        for index, (layer, gbuffer) in enumerate(moments.noisy()):
            noisy = picture(self.channels + 3 * index)
            # A wide pixel filter turns the noise of few samples into blotches, as hard to remove.
            variance = layer.variance * dr.lerp(left, 1, few) / count
            if index == 0:
                variance *= dr.sqrt(few)
            step = largest_noise_step(raster, grey(noisy + colour), count)
            deviations = MEDIUM_DEVIATIONS if index else DEVIATIONS
            colour += denoise(raster, noisy, variance, step, gbuffer, deviations)
        return [*(colour * weight), *self.sums[3 : self.channels]]

    def copy_to(self, image: mi.Float, window: Rectangle, part: Rectangle) -> None:
        """Write ``part`` into ``image``, which holds the film's channels for ``window``."""
        sums = self._finished()
        dr.eval(sums)
        source, target = part.lanes_in(self.area), part.lanes_in(window) * self.channels
        for channel, values in enumerate(sums):
            dr.scatter(image, dr.gather(mi.Float, values, source), target + channel)
        dr.eval(image)
