"""Samples a band of pixels: evenly at first, and then where the first round was noisy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.response import Response

from .adaptive import Effort, allocate
from .camera_samples import CameraSamples, SampleLayout, Shader, trace_band
from .checks import check_round
from .moments import CheckMoments, PixelMoments
from .noise import Noise
from .raster import Raster, Rectangle
from .series import Series

# With fewer camera samples in the first round of a pixel, or of the film, each gets one check of
# one bounce. A second round of checks would not pay for its launches.
TWO_ROUNDS_FROM = 4
FILM_TWO_ROUNDS_FROM = 2**18
# Checks, for each of those camera samples: in the first round, and at most on average.
FIRST_CHECKS = 0.5
MOST_CHECKS = 2
CHECK_TOLERANCE = 0.5  # of that for camera samples
BOUNCES = 3  # of a check; they share the work at its lookup


@dataclass
class BandSamples:
    """What a band gives one triple of the film's channels. Only filtered frames have moments."""

    rounds: list[CameraSamples]
    moments: PixelMoments | None = None
    checks: CheckMoments | None = None


@dataclass(frozen=True)
class BandSampler:
    """What all bands of a frame are sampled with."""

    shade: Shader
    sensor: mi.Sensor
    response: Response
    series: Series | None  # if the cache is to be checked

    def _trace(self, band: Rectangle, layout: SampleLayout, seed: mi.UInt32) -> list[CameraSamples]:
        return trace_band(self.shade, self.sensor, self.response, band, layout, seed)

    def evenly(self, band: Rectangle, spp: int, seed: mi.UInt32) -> list[BandSamples]:
        layout = SampleLayout.one_each(band.width * band.height, spp)
        return [BandSamples([each]) for each in self._trace(band, layout, seed)]

    def adaptively(self, band: Rectangle, effort: Effort, seed: mi.UInt32) -> list[BandSamples]:
        unit = self.response.fewest_samples
        pixels = dr.prod(self.sensor.film().size())
        count = effort.first_round(pixels, unit)
        first = self._trace(band, SampleLayout.one_each(band.width * band.height, count), seed)
        moments = list(map(PixelMoments.of, first))
        raster = Raster.of(band.width, band.height)
        noises = [Noise(raster, each) for each in moments]
        shown = _mean(each.of_camera_samples() for each in noises)
        layout = allocate(shown, effort.camera_tolerance(pixels), count, effort.spp, unit)
        second = self._trace(band, layout, seed)
        taken = [
            BandSamples([a, b], known + PixelMoments.of(b))
            for a, b, known in zip(first, second, moments, strict=True)
        ]
        if self.series is not None:
            checks = self._check(self.series, first[0], noises, band, effort, seed)
            for each, sums in zip(taken, checks, strict=True):
                each.checks = sums
        return taken

    def _check(
        self,
        series: Series,
        first: CameraSamples,
        noises: list[Noise],
        band: Rectangle,
        effort: Effort,
        seed: mi.UInt32,
    ) -> list[CheckMoments]:
        lookups = first.layout.size
        if lookups < TWO_ROUNDS_FROM or lookups * series.pixels < FILM_TWO_ROUNDS_FROM:
            return check_round(series, first, first.layout, band, 1, seed)
        count = max(1, int(lookups * FIRST_CHECKS))
        even = SampleLayout.one_each(band.width * band.height, count)
        known = check_round(series, first, even, band, BOUNCES, seed)
        shown = _mean(map(Noise.of_checks, noises, known))
        layout = allocate(shown, CHECK_TOLERANCE * effort.tolerance, count, MOST_CHECKS * lookups)
        added = check_round(series, first, layout, band, BOUNCES, seed)
        return [a + b for a, b in zip(known, added, strict=True)]


def _mean(values: Iterable[mi.Float]) -> mi.Float:
    total = mi.Float(0)
    count = 0
    for each in values:
        total += each
        count += 1
        dr.eval(total)  # or one kernel would hold all the bands of a spectral film
    return total / count
