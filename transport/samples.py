"""Stratified random numbers without state: shuffled, Owen-scrambled Sobol points (Burley, 2020)."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi


class Dimension:
    """What each of a vertex's random numbers is used for."""

    EMITTER = 0
    DIRECTION = 1
    LOBE = 2
    ROULETTE = 3
    ALPHA = 4
    DISTANCE = 5
    LOOKUP = 6
    PATH_ROULETTE = 7  # of a path that is made of right-hand sides
    PHOTON_AIM = 8
    PHOTON_ORIGIN = 9
    PHOTON_VIEWER = 10
    WAVELENGTH = 11


def mix(key: mi.UInt32, salt: mi.UInt32 | int) -> mi.UInt32:
    """A hash of two integers in which every input bit affects every output bit."""
    x = key + (mi.UInt32(salt) + 1) * 0x9E3779B9
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


def to_unit(bits: mi.UInt32) -> mi.Float:
    return mi.Float(mi.Int32(bits >> 8)) * 2.0**-24


def _scramble(x: mi.UInt32, key: mi.UInt32) -> mi.UInt32:
    """A permutation in which each bit depends on lower bits only: Owen's, for reversed digits."""
    x = x + key
    for multiplier in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x = x ^ (x * multiplier)
    return x


@dataclass
class Samples:
    """The random numbers of member ``index`` of a group of ``count`` that shares ``key``.

    Each lane's numbers are uniform and independent; the members of a group, such as the samples
    of a pixel, cover each dimension evenly. A dimension gives the same value each time.
    """

    key: mi.UInt32
    index: mi.UInt32
    stride: mi.UInt32  # 2^32 / count, or 0 if no dimension is to be ordered

    @staticmethod
    def grouped(seed: mi.UInt32, lane: mi.UInt32, count: mi.UInt32 | int = 1) -> Samples:
        """Groups of ``count`` consecutive lanes."""
        group = lane // count
        return Samples.member(seed, group, lane - group * count, mi.UInt32(count))

    @staticmethod
    def member(seed: mi.UInt32, group: mi.UInt32, index: mi.UInt32, count: mi.UInt32) -> Samples:
        """Member ``index`` of the ``count`` in ``group``."""
        # Idle SIMD lanes gather zeros, and an integer division by zero ends the process.
        return Samples(mix(mix(seed, 0), group), index, 0xFFFFFFFF // dr.maximum(count, 1))

    def fork(self, salt: mi.UInt32 | int) -> Samples:
        """Another set of dimensions, such as those of the next bounce."""
        return Samples(mix(~self.key, salt), self.index, self.stride)

    def square(self, dimension: int, ordered: mi.Bool | bool = False) -> mi.Point2f:
        """A point in the unit square.

        Where ``ordered``, x rises along the group. Neighbouring SIMD lanes then choose alike, and
        x is stratified jointly with each other square. Two ordered dimensions are not so with
        each other: do not let the same term of an estimate depend on both.
        """
        key = mix(self.key, dimension)
        index = dr.brev(_scramble(dr.brev(self.index), key))
        # Sobol's second generator matrix is Pascal's triangle modulo 2.
        second = index
        for step, mask in enumerate((0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0xFFFF)):
            second = second ^ ((second >> 2**step) & mask)
        x = _scramble(index, mix(key, 0))
        y = _scramble(second, mix(key, 1))
        rising = mix(key, 2) + self.index * self.stride
        x = dr.select((self.stride != 0) & ordered, rising, dr.brev(x))
        return mi.Point2f(to_unit(x), to_unit(dr.brev(y)))

    def line(self, dimension: int) -> mi.Float:
        return self.square(dimension).x

    def lane_key(self) -> mi.UInt32:
        """A seed for a lane's further, unstratified numbers."""
        return mix(self.key, self.index)

    def packet(self, dimension: int) -> mi.Float:
        """One value for each 16 neighbours (a SIMD packet), stratified across the group."""
        return Samples(self.key, self.index >> 4, self.stride).line(dimension)

    def shared(self, dimension: int) -> mi.Float:
        """One value for the whole group."""
        return to_unit(mix(self.key, dimension))
