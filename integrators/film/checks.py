"""Samples the cache's error in each pixel of a band."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.camera.lookups import LookupReservoir
from neural_radiosity.transport.samples import Samples, mix, to_unit

from .camera_samples import CameraSamples
from .history import History
from .raster import Rectangle


@dataclass(frozen=True)
class Checker:
    """``estimate_residual`` for a scene and its solution, and the depth of the frame's paths."""

    estimate: Callable[[LookupReservoir, Samples, mi.UInt32], tuple[mi.Spectrum, LookupReservoir]]
    bounces: int | None  # that ``max_depth`` allows
    history: History | None = None  # the corrections of the frames before


TWO_BOUNCES_FROM = 32  # samples per pixel; with fewer, a lookup is checked by one bounce
BLOCK_BITS = 7  # the bounces of 128 x 128 pixels are stratified together
# For the same light, the first term gets this many times as many bounces as a later one.
LATER_SPACING = 4
# A frame takes one later term for every SPP_PER_TERM samples. The last terms have few lanes, but
# each costs kernel launches.
SPP_PER_TERM = 8
MOST_TERMS = 64
NEGLIGIBLE = 0.002  # a share of the light that need not be taken away for lying beyond max_depth
# Lanes are padded to a multiple of this prime. A width of 1, or that of another array, would need
# a new recording.
LANE_MULTIPLE = 251


def _z_order(x: mi.UInt32, y: mi.UInt32) -> mi.UInt32:
    return sum(((x >> i & 1) | (y >> i & 1) << 1) << 2 * i for i in range(BLOCK_BITS))


def _samples(first: CameraSamples, band: Rectangle, count: mi.UInt32, seed: mi.UInt32) -> Samples:
    """Neighbours continue one sequence, so their errors tend to cancel (Ahmed and Wonka, 2020)."""
    pixel = first.layout.pixel
    width = dr.opaque(mi.UInt32, band.width)
    size = dr.opaque(mi.UInt32, first.layout.size)
    x = pixel % width
    y = pixel // width
    member = dr.arange(mi.UInt32, len(pixel)) - pixel * size
    key = mix(mix(~seed, x >> BLOCK_BITS), y >> BLOCK_BITS)
    return Samples(key, (_z_order(x, y) * size + member) * count, dr.zeros(mi.UInt32, len(pixel)))


def _roulette(
    lookups: LookupReservoir, least: mi.Float, key: mi.UInt32
) -> tuple[LookupReservoir, mi.UInt32, int] | None:
    """The survivors, each with at least the importance ``least``, their lanes and their number."""
    # Steps of the golden ratio spread them evenly.
    index = dr.arange(mi.UInt32, len(least))
    survives = to_unit(key + index * 0x9E3779B9) * least < lookups.total
    # A gather from one entry, or from as many as it has lanes, would compile a kernel of its own.
    chosen = survives | (index < 2)
    dr.eval(survives, chosen)
    listed = dr.compress(chosen)
    count = len(listed)
    if count == 2 and not dr.any(survives):
        return None
    slot = dr.arange(mi.UInt32, (count // LANE_MULTIPLE + 1) * LANE_MULTIPLE)
    used = slot < dr.opaque(mi.UInt32, count)
    lane = dr.gather(mi.UInt32, listed, slot, used)
    used &= take(survives, lane)
    total = dr.maximum(take(lookups.total, lane), take(least, lane)) & used
    return LookupReservoir(take(lookups.kept, lane), total), lane, count


def _nears_depth(check: Checker, shares: list[float]) -> bool:
    """Whether light is left at the last bounce, if it goes on falling as over the latest terms."""
    if check.bounces is None:
        return False
    span = min(len(shares) - 1, 3)
    if span < 2:
        return True
    ratio = min(1, shares[-1] / shares[-1 - span]) ** (1 / span)
    # A term has one bounce or more, since it also follows mirrors and glass.
    terms_left = max(0, check.bounces // 2 - len(shares))
    return shares[-1] * ratio**terms_left > NEGLIGIBLE


def later_terms(
    check: Checker, lookups: LookupReservoir, least: mi.Float, spp: int, seed: mi.UInt32
) -> mi.Spectrum:
    """The series from ``lookups`` on. It runs longest where light has bounced most often."""
    share_per_lane = LATER_SPACING / len(least)
    total = dr.zeros(mi.Spectrum, len(least))
    lane = dr.arange(mi.UInt32, len(least))
    # Each lane carries the same key, since hashing a single one would cost a launch for each term.
    key = mix(seed, dr.ones(mi.UInt32, len(lane)))
    one = mi.UInt32(1)
    dr.make_opaque(total, least, lane, key, one)
    shares = [1.0]  # of the picture's light, that which each term has read
    for term in itertools.count():
        if term >= min(spp // SPP_PER_TERM, MOST_TERMS) and not _nears_depth(check, shares):
            break
        survivors = _roulette(lookups, least, key)
        if survivors is None:
            break
        lookups, kept, count = survivors
        shares.append(count * share_per_lane)
        least, lane, key = take((least, lane, key), kept)
        samples = Samples(~key, dr.arange(mi.UInt32, len(lane)), dr.zeros(mi.UInt32, len(lane)))
        key = mix(key, 1)
        dr.eval(lookups, least, lane, samples, key)
        used = lookups.total > 0
        light, lookups = check.estimate(lookups, samples, one)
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
    bounces = 1 if spp < TWO_BOUNCES_FROM else 2
    lookups = first.light.lookups
    assert lookups is not None and first.colours is not None
    count = dr.opaque(mi.UInt32, bounces)
    near, onward = check.estimate(lookups, _samples(first, band, count, seed), count)
    importance = lookups.total + dr.zeros(mi.Float, len(first.layout.pixel))  # even if constant
    spacing = mi.Float(LATER_SPACING)
    if check.bounces is not None:
        # A depth cuts off much of the light in a medium. The filter would blur a noisy estimate.
        spacing = dr.select(lookups.kept.medium == None, spacing, 1)  # noqa: E711
    far = later_terms(check, onward, importance * spacing / mi.Float(count), spp, seed)
    count = mi.Float(first.layout.sample_counts())
    return [
        [count, *first.layout.sums([row for x in terms for row in (*x, dr.squared_norm(x))])]
        for terms in zip(*map(first.colours.triples, (near, far)), strict=True)
    ]
