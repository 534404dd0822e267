"""Collects the samples of a part of the film, and keeps their traced layer apart to denoise it."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey
from neural_radiosity.base.internals import array_type
from neural_radiosity.transport.light import Source

from .denoise import DEVIATIONS, HAZE_DEVIATIONS, Raster, denoise, leeway, smoothing
from .rectangle import Rectangle
from .shots import Shots


def _rgb(radiance: mi.Spectrum) -> list[mi.Float]:
    return [radiance[i % len(radiance)] for i in range(3)]


GUIDES = 10  # for each layer: the samples' weight and number, its variance, and its source
# Beyond this many samples, stratification makes a surface's variance fall as their power 1.5.
STRATIFIED_FROM = 8


class Canvas:
    """Weighted sums for each pixel of ``area``: the film's channels, then the noisy layers'."""

    def __init__(self, film: mi.Film, area: Rectangle, channels: int, denoised: bool) -> None:
        self.film, self.area, self.channels, self.denoised = film, area, channels, denoised
        self.sums: list[mi.Float] = []
        self.guides: list[list[mi.Float]] = []

    def _blank(self, count: int) -> list[mi.Float]:
        return [dr.zeros(mi.Float, self.area.width * self.area.height) for _ in range(count)]

    def add(self, band: Rectangle, rounds: list[tuple[Shots, mi.Float]]) -> None:
        """Add a band's samples. Each round comes with the weight of its groups in each pixel."""
        if not self.sums:
            layers = len(rounds[0][0].light.layers()) * self.denoised
            self.sums = self._blank(self.channels + 3 * layers)
            self.guides = [self._blank(GUIDES) for _ in range(layers)]
        rfilter = self.film.rfilter()
        if rfilter.is_box_filter():
            sums = sum(shots.groups.sums(self._values(shots)) * weight for shots, weight in rounds)
        else:
            sums = self._splatted(band, rounds)
        self._accumulate(self.sums, band.grown(rfilter.border_size()), sums)
        for index, guides in enumerate(self.guides):
            self._accumulate(guides, band, _guides(rounds, index))

    def _values(self, shots: Shots) -> Any:
        light = shots.light
        values = _rgb(light.crisp if self.denoised else light.total())
        if mi.has_flag(self.film.flags(), mi.FilmFlags.Alpha):
            values.append(dr.select(light.opaque, 1.0, 0.0))
        values.append(mi.Float(1))
        for layer in light.layers() if self.denoised else ():
            values += _rgb(layer.radiance)
        return array_type("ArrayXf")(values)

    def _splatted(self, band: Rectangle, rounds: list[tuple[Shots, mi.Float]]) -> list[mi.Float]:
        count = len(self.sums)
        block = mi.ImageBlock(
            [band.width, band.height], [0, 0], count, self.film.rfilter(), True,
            coalesce=rounds[0][0].groups.size >= 4, warn_negative=False, warn_invalid=False,
        )  # fmt: skip
        for shots, weight in rounds:
            block.put(shots.position, list(self._values(shots) * shots.groups.per_sample(weight)))
            dr.eval(block.tensor())
        flat = block.tensor().array
        pixel = dr.arange(mi.UInt32, len(flat) // count)
        return [dr.gather(mi.Float, flat, pixel * count + i) for i in range(count)]

    def _accumulate(self, targets: list[mi.Float], part: Rectangle, values: Any) -> None:
        lanes = part.lanes_in(self.area)
        for target, value in zip(targets, values, strict=True):
            dr.scatter_add(target, value, lanes, mode=dr.ReduceMode.NoConflicts)
        dr.eval(targets)

    def _finished(self) -> list[mi.Float]:
        colour, weight = self.sums[: self.channels], self.sums[self.channels - 1]
        raster = Raster.of(self.area.width, self.area.height)
        for index, (samples, count, variance, *rest) in enumerate(self.guides):
            scale = dr.select(samples > 0, 1 / samples, 0)
            x, y, z, distance, *tint = (value * scale for value in rest)
            source = Source(mi.Vector3f(x, y, z), distance, mi.Vector3f(tint))
            noisy, others = (
                (mi.Vector3f(sums[:3]) / weight) & (weight != 0)
                for sums in (self.sums[self.channels + 3 * index :], colour)
            )
            step = leeway(raster, grey(noisy + others), count)
            deviations = HAZE_DEVIATIONS if index else DEVIATIONS
            smoothed = denoise(raster, noisy, variance * dr.square(scale), step, source, deviations)
            colour = [*(colour[i] + smoothed[i] * weight for i in range(3)), *colour[3:]]
        return colour

    def copy_to(self, image: mi.Float, window: Rectangle, part: Rectangle) -> None:
        """Write ``part`` into ``image``, which holds the film's channels for ``window``."""
        sums = self._finished()
        dr.eval(sums)
        source, target = part.lanes_in(self.area), part.lanes_in(window) * self.channels
        for channel, values in enumerate(sums):
            dr.scatter(image, dr.gather(mi.Float, values, source), target + channel)
        dr.eval(image)


def _guides(rounds: list[tuple[Shots, mi.Float]], index: int) -> list[mi.Float]:
    size = dr.opaque(mi.Float, rounds[0][0].groups.size)
    sums: dr.ArrayBase = 0
    total: dr.ArrayBase = 0
    count, spread = 0, 0
    for shots, weight in rounds:
        layer = shots.light.layers()[index]
        traced, source = mi.Vector3f(_rgb(layer.radiance)), layer.source
        values = [
            *traced,
            dr.squared_norm(traced),
            *source.normal,
            source.distance,
            *_rgb(source.tint),
        ]
        summed = shots.groups.sums(values)
        samples = mi.Float(shots.groups.sample_counts())
        total, count = total + summed, count + samples
        sums, spread = sums + summed * weight, spread + samples * dr.square(weight)
    red, green, blue, squares, *_ = total / count
    variance = dr.maximum(squares - dr.squared_norm(mi.Vector3f(red, green, blue)), 0)
    if index == 0:
        variance *= dr.minimum(dr.sqrt(STRATIFIED_FROM / count), 1)
        variance *= dr.opaque(mi.Float, smoothing(rounds[0][0].groups.size))
    return [size, count, variance * count / dr.maximum(count - 1, 1) * spread, *list(sums)[4:]]
