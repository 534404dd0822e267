"""Collects the samples of a part of the film, and keeps their traced layer apart to denoise it."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import grey
from neural_radiosity.base.internals import array_type

from .denoise import DEVIATIONS, HAZE_DEVIATIONS, denoise, leeway
from .edges import calm
from .raster import Raster
from .rectangle import Rectangle
from .shots import Shots
from .tally import Tally, rgb

# Stratified, the variance of crisp light falls as the power 1.5 of the samples. So does that of
# traced light, beyond this many.
STRATIFIED_FROM = 8


def _noise_left(rfilter: mi.ReconstructionFilter) -> mi.Float:
    """The share of a pixel's variance that is left after it has shared samples with others."""
    edges, step = np.linspace(-rfilter.radius(), rfilter.radius(), 65, retstep=True)
    weights = np.asarray(rfilter.eval(mi.Float(edges[:-1] + step / 2)))
    return dr.opaque(mi.Float, (np.sum(weights**2) / (step * weights.sum() ** 2)) ** 2)


class Canvas:
    """Weighted sums for each pixel of ``area``: the film's channels, then the noisy layers'."""

    def __init__(self, film: mi.Film, area: Rectangle, channels: int) -> None:
        self.film, self.area, self.channels = film, area, channels
        self.sums: list[mi.Float] = []
        self.tallied: list[mi.Float] = []

    def add(self, band: Rectangle, spp: int, rounds: list[Shots], tally: Tally | None) -> None:
        """Add a band's samples, worth ``spp`` in each pixel. A tally has them denoised."""
        rfilter, layered = self.film.rfilter(), tally is not None
        count = mi.Float(rounds[0].groups.sample_counts()) if tally is None else tally.count
        weight = dr.opaque(mi.Float, spp) / count
        if not rfilter.is_box_filter():
            sums = self._splatted(band, rounds, weight, layered)
        elif tally is None:
            sums = rounds[0].groups.sums(self._values(rounds[0], layered)) * weight
        else:
            layers = [layer.mean for layer, _ in tally.layers()]
            sums = self._row(tally.crisp().mean, tally.alpha(), layers) * (weight * count)
        self._accumulate(self.sums, band.grown(rfilter.border_size()), sums)
        if tally is not None:
            self._accumulate(self.tallied, band, tally.rows)

    def _row(self, colour: mi.Spectrum, alpha: mi.Float, layers: list[mi.Spectrum]) -> Any:
        has_alpha = mi.has_flag(self.film.flags(), mi.FilmFlags.Alpha)
        values = [*rgb(colour), *[alpha] * has_alpha, mi.Float(1)]
        return array_type("ArrayXf")(values + [each for layer in layers for each in rgb(layer)])

    def _values(self, shots: Shots, layered: bool) -> Any:
        light, alpha = shots.light, dr.select(shots.light.opaque, 1.0, 0.0)
        if layered:
            return self._row(light.crisp, alpha, [layer.radiance for layer in light.layers()])
        return self._row(light.total(), alpha, [])

    def _splatted(
        self, band: Rectangle, rounds: list[Shots], weight: mi.Float, layered: bool
    ) -> list[mi.Float]:
        count = self.channels + 3 * len(rounds[0].light.layers()) * layered
        block = mi.ImageBlock(
            [band.width, band.height], [0, 0], count, self.film.rfilter(), True,
            coalesce=rounds[0].groups.size >= 4, warn_negative=False, warn_invalid=False,
        )  # fmt: skip
        dr.eval(weight)
        for shots in rounds:
            values = self._values(shots, layered) * shots.groups.per_sample(weight)
            block.put(shots.position, list(values))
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
        if not self.tallied:
            return self.sums
        weight, tally = self.sums[self.channels - 1], Tally(self.tallied)
        raster, count = Raster.of(self.area.width, self.area.height), dr.maximum(tally.count, 1)

        def picture(start: int) -> mi.Vector3f:
            return (mi.Vector3f(self.sums[start : start + 3]) / weight) & (weight != 0)

        left = _noise_left(self.film.rfilter())
        colour = calm(raster, picture(0), tally.crisp().variance, left / count**1.5)
        few = dr.minimum(STRATIFIED_FROM / count, 1)
        for index, (layer, source) in enumerate(tally.layers()):
            noisy = picture(self.channels + 3 * index)
            # Sharing a few samples turns their grain into blots, which need as much smoothing.
            variance = layer.variance * dr.lerp(left, 1, few) / count
            if index == 0:
                variance *= dr.sqrt(few)
            step = leeway(raster, grey(noisy + colour), count)
            deviations = HAZE_DEVIATIONS if index else DEVIATIONS
            colour += denoise(raster, noisy, variance, step, source, deviations)
        return [*(colour * weight), *self.sums[3 : self.channels]]

    def copy_to(self, image: mi.Float, window: Rectangle, part: Rectangle) -> None:
        """Write ``part`` into ``image``, which holds the film's channels for ``window``."""
        sums = self._finished()
        dr.eval(sums)
        source, target = part.lanes_in(self.area), part.lanes_in(window) * self.channels
        for channel, values in enumerate(sums):
            dr.scatter(image, dr.gather(mi.Float, values, source), target + channel)
        dr.eval(image)
