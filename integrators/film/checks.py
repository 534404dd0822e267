"""Samples the cache's error in each pixel of a band."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.transport.samples import Samples, mix

from .camera_samples import CameraSamples, SampleLayout
from .history import History
from .moments import CheckMoments
from .raster import Rectangle
from .series import Series

BLOCK_BITS = 7  # the bounces of 128 x 128 pixels are stratified together
NEARBY = 0.25  # a bounce stays nearby if it is shorter than this share of the camera's distance


@dataclass(frozen=True)
class Checker:
    """What a frame needs to correct the cache."""

    series: Series
    history: History | None = None  # the corrections of the frames before


def _z_order(x: mi.UInt32, y: mi.UInt32) -> mi.UInt32:
    return sum(((x >> i & 1) | (y >> i & 1) << 1) << 2 * i for i in range(BLOCK_BITS))


def _samples(layout: SampleLayout, band: Rectangle, bounces: mi.UInt32, seed: mi.UInt32) -> Samples:
    """Neighbours with as many checks continue one sequence (Ahmed and Wonka, 2020)."""
    width = dr.opaque(mi.UInt32, band.width)
    x = layout.pixel % width
    y = layout.pixel // width
    count = layout.per_sample(layout.sample_counts())
    key = mix(mix(~seed, layout.earlier), count)
    key = mix(mix(key, x >> BLOCK_BITS), y >> BLOCK_BITS)
    index = _z_order(x, y) * count + layout.members()
    return Samples(key, index * bounces, dr.zeros(mi.UInt32, len(layout.pixel)))


def check_round(
    series: Series,
    first: CameraSamples,
    layout: SampleLayout,
    band: Rectangle,
    bounces: int,
    seed: mi.UInt32,
) -> list[CheckMoments]:
    """The sums of some checks of so many ``bounces``, for each triple of channels.

    The checks that ``layout`` gives a pixel take the lookups of its ``first`` samples in turn.
    """
    assert first.light.lookups is not None and first.colours is not None
    size = dr.opaque(mi.UInt32, first.layout.size)
    # From a random one on, since a sample's place in its pixel decides its wavelengths.
    turn = (mix(seed, layout.pixel) >> 8) + layout.earlier + layout.members()
    source = layout.pixel * size + turn % size
    dr.eval(source)
    lookups = take(first.light.lookups, source)
    count = dr.opaque(mi.UInt32, bounces)
    near, onward = series.estimate(lookups, _samples(layout, band, count, seed), count)
    zero = dr.zeros(mi.Float, len(source))  # in an empty view, the others are constants
    importance = lookups.total / mi.Float(count) + zero
    reach = NEARBY * take(first.light.gbuffer.distance, source) + zero
    terms = near, *series.later_terms(onward, importance, reach, mix(seed, layout.earlier))
    colours = take(first.colours, source)
    by_triple = zip(*map(colours.triples, terms), strict=True)
    return [CheckMoments.of(layout, each) for each in by_triple]
