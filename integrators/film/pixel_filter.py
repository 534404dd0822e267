"""What a film's reconstruction filter does to a picture, and to its noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from .raster import Raster


@dataclass(frozen=True)
class PixelFilter:
    """A reconstruction filter, as far as it acts on whole pixels. The default is a box."""

    side: float = 0.0  # the weight of each neighbour in a row or a column
    footprint: float = 1.0  # the area in pixels of a box that would leave as much noise

    @staticmethod
    def of(rfilter: mi.ReconstructionFilter) -> PixelFilter:
        if rfilter.is_box_filter():
            return PixelFilter()
        x, step = np.linspace(-rfilter.radius(), rfilter.radius(), 129, retstep=True)
        weights = np.array(rfilter.eval(mi.Float(x)))
        weights /= weights.sum()
        # Three taps, with the second moment that the filter has beyond that of a pixel.
        side = np.clip((weights @ x**2 - 1 / 12) / 2, 0, 1 / 3)
        return PixelFilter(float(side), max(1.0, float(step / (weights @ weights)) ** 2))

    def convolved(self, raster: Raster, picture: Any) -> Any:
        """Nearly what the filter would have made of samples that were summed by pixel."""
        if not self.side:
            return picture
        for right, down in ((1, 0), (0, 1)):
            dr.eval(picture)
            taps = (raster.shifted(sign * right, sign * down) for sign in (-1, 1))
            steps = (
                (dr.gather(type(picture), picture, at, inside) - picture) & inside
                for at, inside in taps
            )
            picture = picture + self.side * sum(steps)
        return picture
