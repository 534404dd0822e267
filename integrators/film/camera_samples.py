"""Lays a pass's samples out over its pixels, and sends their camera rays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.internals import array_type
from neural_radiosity.camera.layers import Layers
from neural_radiosity.transport.response import Colours, Response
from neural_radiosity.transport.samples import Samples

from .raster import Rectangle

# Fewer samples are better off continuing one sequence over both rounds.
ORDERED_FROM = 12
# A loop sums small groups fastest, but would lose digits in a huge one.
LARGEST_LOOPED = 64


class SampleLayout:
    """Groups of ``size`` samples. Those of one pixel are consecutive, and stratified together.

    Pixel i has ``counts[i]`` groups from ``starts[i]`` on; ``owners`` holds each group's pixel.
    They continue the sequence of the ``earlier`` samples that every pixel has had.
    """

    def __init__(
        self, size: int, owners: mi.UInt32, starts: mi.UInt32, counts: mi.UInt32, earlier: int = 0
    ) -> None:
        dr.make_opaque(owners, starts, counts)
        self.earlier = dr.opaque(mi.UInt32, earlier)
        self.size = size
        self.starts = starts
        self.counts = counts
        self._size = dr.opaque(mi.UInt32, size)  # so that one kernel serves every sample count
        self.lane = dr.arange(mi.UInt32, len(owners) * size)
        self.pixel = dr.gather(mi.UInt32, owners, self.lane // self._size)  # of each sample
        dr.eval(self.pixel)

    @staticmethod
    def one_each(pixels: int, size: int) -> SampleLayout:
        pixel = dr.arange(mi.UInt32, pixels)
        return SampleLayout(size, pixel, pixel, dr.ones(mi.UInt32, pixels))

    def per_sample(self, values: mi.UInt32 | mi.Float) -> mi.UInt32 | mi.Float:
        """Each pixel's value, repeated for its samples."""
        return dr.gather(type(values), values, self.pixel)

    def sample_counts(self) -> mi.UInt32:
        return self.counts * self._size

    def members(self) -> mi.UInt32:
        """Each sample's index among those of its pixel."""
        return self.lane - self.per_sample(self.starts) * self._size

    def samples(self, seed: mi.UInt32) -> Samples:
        index = self.members()
        count = self.per_sample(self.sample_counts())
        earlier = self.earlier
        samples = Samples.member(seed, self.pixel, earlier + index, count)
        samples.stride = dr.select(earlier + count < ORDERED_FROM, 0, samples.stride)
        return samples

    def sums(self, values: Any) -> Any:
        """Each row of ``values``, summed by pixel. Atomics would round differently each time."""
        # In an empty view, they are constants.
        values = array_type("ArrayXf")(values) + dr.zeros(mi.Float, len(self.pixel))
        dr.eval(values)
        pixels = len(self.counts)
        kind = type(values)
        each = self.size
        if self.size > LARGEST_LOOPED:
            values = dr.block_sum(values, self.size)
            each = 1
        length = dr.opaque(mi.UInt32, each)
        _, total = dr.while_loop(
            (self.starts * length, dr.zeros(kind, (len(values), pixels))),
            lambda at, total: at < (self.starts + self.counts) * length,
            lambda at, total: (at + 1, total + kind([dr.gather(mi.Float, x, at) for x in values])),
        )
        dr.eval(total)
        return total


Shader = Callable[["mi.Ray3f", Samples], Layers]

PIXEL, APERTURE, TIME = range(3)  # the dimensions of a camera sample


@dataclass
class CameraSamples:
    """Finished samples, placed relative to their band, in one triple of the film's channels."""

    layout: SampleLayout
    position: mi.Point2f
    light: Layers
    colours: Colours | None = None


def trace_band(
    shade: Shader,
    sensor: mi.Sensor,
    response: Response,
    band: Rectangle,
    layout: SampleLayout,
    seed: mi.UInt32,
) -> list[CameraSamples]:
    film = sensor.film()
    left, top, width = (
        dr.opaque(mi.UInt32, value % 2**32) for value in (band.left, band.top, band.width)
    )
    dr.make_opaque(seed)
    samples = layout.samples(seed)
    pixel = layout.pixel
    corner = mi.Point2f(mi.Float(pixel % width), mi.Float(pixel // width))
    jittered = corner + samples.square(PIXEL)

    offset = mi.Point2f(film.crop_offset())
    size = mi.Vector2f(film.crop_size())
    dr.make_opaque(offset, size)
    on_film = jittered + mi.Point2f(mi.Point2i(left, top)) - offset
    # A time of zero times a sample would be a constant as wide as the pass, and recompile.
    exposure = sensor.shutter_open_time()
    time = sensor.shutter_open() + (exposure * samples.line(TIME) if exposure else 0)

    def cast(wavelength_sample: mi.Float | float) -> tuple[mi.Ray3f, mi.Spectrum]:
        aperture = samples.square(APERTURE)
        return sensor.sample_ray_differential(time, wavelength_sample, on_film / size, aperture)

    ray, weight, colours = response.camera_rays(cast, samples.key, layout.lane, layout.size)
    position = corner if film.rfilter().is_box_filter() else jittered
    if not film.rfilter().is_box_filter():
        dr.schedule(position)
    triples = shade(ray, samples).on_film(colours, weight)
    return [CameraSamples(layout, position, light, colours) for light in triples]
