"""Collects the samples of a part of the film, with their layers kept apart to filter them."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.internals import array_type

from .camera_samples import CameraSamples
from .moments import CheckMoments, PixelMoments
from .pixel_filter import PixelFilter
from .raster import Raster, Rectangle
from .reconstruction import Sharing, reconstruct
from .rounds import BandSamples


class FilmTile:
    """Sums for each pixel of ``area``: three colours, alpha, the weight, the noisy layers."""

    def __init__(self, film: mi.Film, area: Rectangle) -> None:
        self.film = film
        self.area = area
        self.has_alpha = mi.has_flag(film.flags(), mi.FilmFlags.Alpha)
        self.channels = 5 if self.has_alpha else 4
        self.sums: list[mi.Float] = []
        self.moments: list[mi.Float] = []
        self.checks: list[mi.Float] = []

    def add(self, band: Rectangle, spp: int, taken: BandSamples) -> None:
        """Add a band's samples, worth ``spp`` in each pixel. If they have moments, filter them."""
        rounds = taken.rounds
        moments = taken.moments
        rfilter = self.film.rfilter()
        layered = moments is not None
        count = mi.Float(rounds[0].layout.sample_counts()) if moments is None else moments.count
        weight = dr.opaque(mi.Float, spp) / count
        if not rfilter.is_box_filter():
            sums = self._splatted(band, rounds, weight, layered)
        elif moments is None:
            sums = rounds[0].layout.sums(self._values(rounds[0], layered)) * weight
        else:
            layers = [layer.mean for layer in moments.noisy()]
            sums = self._row(moments.visible().mean, moments.alpha(), layers) * (weight * count)
        self._accumulate(self.sums, band.grown(rfilter.border_size()), sums)
        if moments is not None:
            self._accumulate(self.moments, band, moments.rows)
        if taken.checks is not None:
            self._accumulate(self.checks, band, taken.checks.rows)

    def _row(self, colour: mi.Vector3f, alpha: mi.Float, layers: list[mi.Vector3f]) -> Any:
        values = [*colour, alpha, mi.Float(1)] if self.has_alpha else [*colour, mi.Float(1)]
        return array_type("ArrayXf")(values + [each for layer in layers for each in layer])

    def _values(self, samples: CameraSamples, layered: bool) -> Any:
        light = samples.light
        alpha = dr.select(samples.light.opaque, 1.0, 0.0)
        if layered:
            return self._row(light.visible(), alpha, [layer.radiance for layer in light.noisy()])
        return self._row(light.total(), alpha, [])

    def _splatted(
        self, band: Rectangle, rounds: list[CameraSamples], weight: mi.Float, layered: bool
    ) -> list[mi.Float]:
        count = self.channels + (3 * len(rounds[0].light.noisy()) if layered else 0)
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
            if part == self.area:  # this spares a small frame a launch for each row of zeros
                targets[:] = [zero + value for zero, value in zip(targets, values, strict=True)]
                dr.make_opaque(targets)
                return
        lanes = part.lanes_in(self.area)
        for target, value in zip(targets, values, strict=True):
            dr.scatter_add(target, value, lanes, mode=dr.ReduceMode.NoConflicts)
        dr.eval(targets)

    def finish(self, share: Sharing | None = None) -> mi.Float | None:
        """Filter the layers into the film's channels. Returns the cache's error, if checked."""
        if not self.moments:
            return None
        weight = self.sums[self.channels - 1]
        raster = Raster.of(self.area.width, self.area.height)
        starts = (0, *range(self.channels, len(self.sums), 3))
        pictures = [(mi.Vector3f(self.sums[i : i + 3]) / weight) & (weight != 0) for i in starts]
        moments = PixelMoments(self.moments)
        rfilter = PixelFilter.of(self.film.rfilter())
        checks = CheckMoments(self.checks) if self.checks else None
        colour, error = reconstruct(raster, pictures, moments, checks, rfilter, share)
        self.sums = [*(colour * weight), *self.sums[3 : self.channels]]
        self.moments = []
        self.checks = []
        dr.eval(self.sums, error)
        return error

    def add_to(
        self, image: mi.Float, window: Rectangle, part: Rectangle, shares: mi.Float, triple: int
    ) -> None:
        """Add ``shares`` of ``part`` to ``image``, which has the film's channels for ``window``."""
        channels = len(image) // (window.width * window.height)
        colours = channels - (self.channels - 3)
        targets = dict(enumerate(range(3 * triple, min(3 * triple + 3, colours))))
        if triple == 0:  # it brings alpha and the weight too
            targets |= dict(enumerate(range(colours, channels), 3))
        source = part.lanes_in(self.area)
        first = part.lanes_in(window) * channels
        for own, target in targets.items():
            weighted = shares * dr.gather(mi.Float, self.sums[own], source)
            dr.scatter_add(image, weighted, first + target, mode=dr.ReduceMode.NoConflicts)
        dr.eval(image)
