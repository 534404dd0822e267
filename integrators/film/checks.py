"""Samples the cache's error in each pixel of a band."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.transport.lookups import LookupReservoir
from neural_radiosity.transport.samples import Samples, mix

from .camera_samples import CameraSamples
from .raster import Rectangle

# ``estimate_residual``, for a scene and its solution.
Checker = Callable[[LookupReservoir, Samples, "mi.UInt32"], tuple["mi.Spectrum", LookupReservoir]]

FEWEST_TO_CHECK = 16  # samples per pixel; fewer make a draft, which trusts the cache
BLOCK_BITS = 7  # the bounces of 128 x 128 pixels are stratified together
FEWEST_LANES = 64  # fewer are not halved: that saves no time, and one lane would need a new kernel


def later_terms(spp: int) -> int:
    """One more for each doubling of the samples, so that the series' remainder goes to zero."""
    return min(spp.bit_length() - 3, spp // FEWEST_TO_CHECK)


def _z_order(x: mi.UInt32, y: mi.UInt32) -> mi.UInt32:
    return sum(((x >> i & 1) | (y >> i & 1) << 1) << 2 * i for i in range(BLOCK_BITS))


def _samples(first: CameraSamples, band: Rectangle, count: mi.UInt32, seed: mi.UInt32) -> Samples:
    """Neighbours continue one sequence, so their errors tend to cancel (Ahmed and Wonka, 2020)."""
    pixel, (width, size) = (
        first.layout.pixel,
        (dr.opaque(mi.UInt32, n) for n in (band.width, first.layout.size)),
    )
    x, y, member = pixel % width, pixel // width, dr.arange(mi.UInt32, len(pixel)) - pixel * size
    key = mix(mix(~seed, x >> BLOCK_BITS), y >> BLOCK_BITS)
    return Samples(key, (_z_order(x, y) * size + member) * count, dr.zeros(mi.UInt32, len(pixel)))


def check_band(
    check: Checker, first: CameraSamples, band: Rectangle, spp: int, seed: mi.UInt32
) -> list[list[mi.Float]]:
    """Check the lookups of the ``first`` round of a frame that has ``spp`` samples.

    For each triple of channels, returns rows of sums by pixel: the number of lookups, and then the
    colour and its square, of the first term and of all later ones.
    """
    bounces, lookups = 1 if spp < 2 * FEWEST_TO_CHECK else 2, first.light.lookups
    assert lookups is not None and first.colours is not None
    count, lane = dr.opaque(mi.UInt32, bounces), dr.arange(mi.UInt32, len(first.layout.pixel))
    near, lookups = check(lookups, _samples(first, band, count, seed), count)

    far = dr.zeros(mi.Spectrum, len(lane))
    for term in range(later_terms(spp)):
        # The second term has a quarter of the first one's bounces, and each further one half.
        for _ in range(1 if term or bounces > 1 else 2):
            dr.eval(seed := mix(seed, 1))
            if len(lane) >= FEWEST_LANES:
                pairs = Samples.grouped(seed, dr.arange(mi.UInt32, (len(lane) + 1) // 2))
                lookups, kept = lookups.halved(pairs.shared(0))
                dr.eval(lookups, lane := take(lane, kept))
        zeros = dr.zeros(mi.UInt32, len(lane))
        light, lookups = check(
            lookups, Samples(mix(seed, lane), zeros, zeros), dr.opaque(mi.UInt32, 1)
        )
        for total, channel in zip(far, light, strict=True):
            dr.scatter_add(total, channel, lane, mode=dr.ReduceMode.NoConflicts)
        dr.eval(far)
    count = mi.Float(first.layout.sample_counts())
    return [
        [count, *first.layout.sums([row for x in terms for row in (*x, dr.squared_norm(x))])]
        for terms in zip(*map(first.colours.triples, (near, far)), strict=True)
    ]
