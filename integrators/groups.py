"""How the samples of a pass are laid out over its pixels."""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.internals import array_type
from neural_radiosity.transport.samples import Samples


class Groups:
    """Groups of ``size`` samples. Those of one pixel are consecutive, and stratified together.

    Pixel i has ``counts[i]`` groups from ``starts[i]`` on; ``owners`` holds each group's pixel.
    """

    def __init__(self, size: int, owners: mi.UInt32, starts: mi.UInt32, counts: mi.UInt32) -> None:
        self.is_even = owners is starts
        dr.make_opaque(owners, starts, counts)
        self.size, self.starts, self.counts = size, starts, counts
        self._size = dr.opaque(mi.UInt32, size)  # so that one kernel serves every sample count
        self._lane = dr.arange(mi.UInt32, len(owners) * size)
        self.pixel = dr.gather(mi.UInt32, owners, self._lane // self._size)  # of each sample
        dr.eval(self.pixel)

    @staticmethod
    def one_each(pixels: int, size: int) -> Groups:
        pixel = dr.arange(mi.UInt32, pixels)
        return Groups(size, pixel, pixel, dr.ones(mi.UInt32, pixels))

    def per_sample(self, values: mi.UInt32 | mi.Float) -> mi.UInt32 | mi.Float:
        """Each pixel's value, repeated for its samples."""
        return dr.gather(type(values), values, self.pixel)

    def sample_counts(self) -> mi.UInt32:
        return self.counts * self._size

    def samples(self, seed: mi.UInt32) -> Samples:
        index = self._lane - self.per_sample(self.starts) * self._size
        return Samples.member(seed, self.pixel, index, self.per_sample(self.sample_counts()))

    def sums(self, values: Any) -> Any:
        """Each row of ``values``, summed by pixel. Atomics would round differently each time."""
        # In an empty view, they are constants.
        values = array_type("ArrayXf")(values) + dr.zeros(mi.Float, len(self.pixel))
        dr.eval(values)
        by_group = dr.block_sum(values, self.size)
        if self.is_even:
            return by_group
        pixels, kind = len(self.counts), type(values)

        def group_sum(group: mi.UInt32) -> Any:
            return kind([dr.gather(mi.Float, row, group) for row in by_group])

        _, total = dr.while_loop(
            (mi.UInt32(self.starts), dr.zeros(kind, (len(values), pixels))),
            lambda group, total: group < self.starts + self.counts,
            lambda group, total: (group + 1, total + group_sum(group)),
        )
        dr.eval(total)
        return total
