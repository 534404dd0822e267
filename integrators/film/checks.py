"""Samples the cache's error in each pixel of a band."""

from __future__ import annotations

import math
from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.transport.lookups import LookupReservoir
from neural_radiosity.transport.samples import Samples, mix, to_unit

from .camera_samples import CameraSamples
from .raster import Rectangle

# ``estimate_residual``, for a scene and its solution.
Checker = Callable[[LookupReservoir, Samples, "mi.UInt32"], tuple["mi.Spectrum", LookupReservoir]]

FEWEST_TO_CHECK = 16  # samples per pixel; fewer make a draft, which trusts the cache
BLOCK_BITS = 7  # the bounces of 128 x 128 pixels are stratified together
# A later term is sampled this many times as seldom as the first, for the same light.
LATER_SPACING = 4
SPP_PER_TERM, MOST_TERMS = 8, 64  # few lanes are left for the last terms, but each costs launches
# Lanes are padded to a multiple of this prime. A width of 1, or that of another array, would need
# a new recording.
LANE_MULTIPLE = 251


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


def _roulette(
    lookups: LookupReservoir, least: mi.Float, seed: mi.UInt32
) -> tuple[LookupReservoir, mi.UInt32] | None:
    """The survivors and their lanes, if any. Each has at least the importance ``least``."""
    # Steps of the golden ratio spread them evenly.
    sample = to_unit(seed + dr.arange(mi.UInt32, len(least)) * 0x9E3779B9)
    if not len(survivors := dr.compress(sample * least < lookups.total)):
        return None
    slot = dr.arange(mi.UInt32, math.ceil(len(survivors) / LANE_MULTIPLE) * LANE_MULTIPLE)
    used = slot < dr.opaque(mi.UInt32, len(survivors))
    lane = dr.gather(mi.UInt32, survivors, slot, used)
    total = dr.gather(mi.Float, dr.maximum(lookups.total, least), lane, used)
    return LookupReservoir(take(lookups.kept, lane), total), lane


def _later_terms(
    check: Checker, lookups: LookupReservoir, least: mi.Float, spp: int, seed: mi.UInt32
) -> mi.Spectrum:
    """The series from ``lookups`` on. It runs longest where light has bounced most often."""
    total, lane = dr.zeros(mi.Spectrum, len(least)), dr.arange(mi.UInt32, len(least))
    for _ in range(min(spp // SPP_PER_TERM, MOST_TERMS)):
        dr.eval(seed := mix(seed, 1))
        if (survivors := _roulette(lookups, take(least, lane), seed)) is None:
            break
        dr.eval(lookups := survivors[0], lane := take(lane, survivors[1]))
        used, zeros = lookups.total > 0, dr.zeros(mi.UInt32, len(lane))
        light, lookups = check(
            lookups, Samples(mix(seed, lane), zeros, zeros), dr.opaque(mi.UInt32, 1)
        )
        for target, channel in zip(total, light, strict=True):
            dr.scatter_add(target, channel, lane, used, mode=dr.ReduceMode.NoConflicts)
        dr.eval(total)
    return total


def check_band(
    check: Checker, first: CameraSamples, band: Rectangle, spp: int, seed: mi.UInt32
) -> list[list[mi.Float]]:
    """Check the lookups of the ``first`` round of a frame that has ``spp`` samples.

    For each triple of channels, returns rows of sums by pixel: the number of lookups, and then the
    colour and its square, of the first term and of all later ones.
    """
    bounces, lookups = 1 if spp < 2 * FEWEST_TO_CHECK else 2, first.light.lookups
    assert lookups is not None and first.colours is not None
    count = dr.opaque(mi.UInt32, bounces)
    near, onward = check(lookups, _samples(first, band, count, seed), count)
    dr.eval(least := lookups.total * LATER_SPACING / mi.Float(count))
    far = _later_terms(check, onward, least, spp, seed)
    count = mi.Float(first.layout.sample_counts())
    return [
        [count, *first.layout.sums([row for x in terms for row in (*x, dr.squared_norm(x))])]
        for terms in zip(*map(first.colours.triples, (near, far)), strict=True)
    ]
