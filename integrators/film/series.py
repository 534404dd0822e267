"""The later terms T r + T² r + ... of the cache's error, sampled by Russian roulette."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import take
from neural_radiosity.base.frozen import materialised
from neural_radiosity.camera.lookups import LookupReservoir
from neural_radiosity.camera.residuals import estimate_residual
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.samples import Samples, mix, to_unit
from neural_radiosity.transport.solution import Solution

from .adaptive import SMALL_PICTURE

# For the same light, the first term gets this many times as many bounces as a later one.
SPACING = 3.0
# Distant terms are smooth, so a larger picture needs no more of them: their spacing grows by one
# for every PIXELS_PER_SPACING along its side.
PIXELS_PER_SPACING = 60
MOST_SPACING = 16.0
# A frame takes one later term for every SPP_PER_TERM samples. The last terms have few lanes, but
# each costs kernel launches, so a small picture takes half as many.
SPP_PER_TERM = 4
MOST_TERMS = 64
NEGLIGIBLE = 0.002  # a share of the light that need not be taken away for lying beyond max_depth
# Lanes are padded to a multiple of this prime. A width of 1, or that of another array, would need
# a new recording.
LANE_MULTIPLE = 251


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


@dataclass(frozen=True)
class Series:
    """The terms of a solution's error, and how far a frame follows them."""

    context: SceneContext
    solution: Solution
    spp: int
    pixels: int = 0  # of the film, if there is one
    bounces: int | None = None  # that ``max_depth`` allows

    def estimate(
        self, lookups: LookupReservoir, samples: Samples, bounces: mi.UInt32
    ) -> tuple[mi.Spectrum, LookupReservoir]:
        """One term, as ``estimate_residual`` gives it."""
        # Materialised, so that every term runs the same kernel.
        lookups, samples = materialised((lookups, samples))
        return self.context.frozen(estimate_residual)(self.solution, lookups, samples, bounces)

    def _terms(self) -> int:
        spp_per_term = SPP_PER_TERM * (2 if self.pixels < SMALL_PICTURE else 1)
        return min(self.spp // spp_per_term, MOST_TERMS)

    def _nears_depth(self, shares: list[float]) -> bool:
        """Whether light is left at the last bounce, if it falls on as over the latest terms."""
        if self.bounces is None:
            return False
        span = min(len(shares) - 1, 3)
        if span < 2:
            return True
        ratio = min(1, shares[-1] / shares[-1 - span]) ** (1 / span)
        # A term has one bounce or more, since it also follows mirrors and glass.
        terms_left = max(0, self.bounces // 2 - len(shares))
        return shares[-1] * ratio**terms_left > NEGLIGIBLE

    def _spacing(self, lookups: LookupReservoir, is_nearby: mi.Bool, distant: mi.Float) -> mi.Float:
        if self.bounces is None:
            return dr.select(is_nearby, SPACING, distant)
        # A depth cuts off much of the light in a medium. The filter would blur a noisy estimate.
        return dr.select(lookups.kept.medium == None, mi.Float(SPACING), 1)  # noqa: E711

    def later_terms(
        self, lookups: LookupReservoir, importance: mi.Float, reach: mi.Float, seed: mi.UInt32
    ) -> tuple[mi.Spectrum, mi.Spectrum]:
        """The series from ``lookups`` on: the part whose bounces stay nearby, and the rest.

        Each lane's first term had bounces of this ``importance``. A bounce stays nearby if it is
        shorter than ``reach``.
        """
        width = len(importance)
        totals = dr.zeros(mi.Spectrum, width), dr.zeros(mi.Spectrum, width)
        lane = dr.arange(mi.UInt32, width)
        # Each lane has the same key, since hashing a single one would cost a launch for each term.
        key = mix(seed, dr.ones(mi.UInt32, width))
        one = mi.UInt32(1)
        distant = mi.Float(dr.clip(self.pixels**0.5 / PIXELS_PER_SPACING, SPACING, MOST_SPACING))
        dr.make_opaque(totals, importance, reach, lane, key, one, distant)
        shares = [1.0]  # of the picture's light, that which each term has read, at most
        for term in itertools.count():
            if term >= self._terms() and not self._nears_depth(shares):
                break
            reach = dr.select(lookups.kept.hit.t < reach, reach, 0)
            spacing = self._spacing(lookups, reach > 0, distant)
            survivors = _roulette(lookups, importance * spacing, key)
            if survivors is None:
                break
            lookups, kept, count = survivors
            shares.append(count * SPACING / width)
            importance, reach, lane, key = take((importance, reach, lane, key), kept)
            samples = Samples(~key, dr.arange(mi.UInt32, len(lane)), dr.zeros(mi.UInt32, len(lane)))
            key = mix(key, 1)
            dr.eval(lookups, importance, reach, lane, samples, key)
            used = lookups.total > 0
            light, lookups = self.estimate(lookups, samples, one)
            parts = used & (reach > 0), used & (reach == 0)
            for total, belongs in zip(totals, parts, strict=True):
                for target, channel in zip(total, light, strict=True):
                    dr.scatter_add(target, channel, lane, belongs, mode=dr.ReduceMode.NoConflicts)
            dr.eval(totals)
        return totals
