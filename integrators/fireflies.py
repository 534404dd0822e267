"""Limits the one sample of a pixel that found far more light than all its others."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import warn
from neural_radiosity.transport.light import Light

from .groups import Groups

FEWEST_SAMPLES = 2
LEAST_RATIO = 40
NOTICEABLE = 0.03
# So that a few samples cannot raise the alarm by themselves.
LARGEST_COUNTED = 1000.0


class Clipping:
    """Scales down the outliers among a frame's traced bounces, and keeps count of that light.

    The limit grows with the pixel's samples, so the light that is lost goes to zero. What the
    eye sees, directly or in a mirror, is never limited, and nor is its direct light.
    """

    def __init__(self) -> None:
        self.lost: list[mi.Float] = []  # relative to each pixel's brightness
        self.samples = 0

    def apply(self, light: Light, groups: Groups, typical: mi.Float) -> Light:
        if groups.size < FEWEST_SAMPLES:
            return light
        spp = mi.Float(groups.per_sample(groups.sample_counts()))
        level = dr.max(light.total())
        others = dr.maximum(groups.per_sample(groups.sums([level])[0]) - level, 0) / (spp - 1)
        limit = dr.maximum(LEAST_RATIO, (spp + mi.Float(groups.earlier)) / 4) * (others + typical)
        brightest = dr.max(light.later)
        clipped = (brightest > limit) & (typical > 0)
        scale = dr.select(clipped, limit / brightest, 1)
        if groups.is_first:  # a later round has more samples where there are fireflies
            lost = ((brightest - limit) / (others + typical)) & clipped
            dr.eval(scale, lost)
            self.lost.append(dr.sum(dr.minimum(lost, LARGEST_COUNTED)))
            self.samples += len(lost)
        return replace(light, later=light.later * scale)

    def report(self) -> None:
        lost = sum(each[0] for each in self.lost)
        if lost > NOTICEABLE * self.samples + 3 * LARGEST_COUNTED:
            warn(
                f"Limiting fireflies took over {NOTICEABLE:.0%} of the picture's light. Render "
                "with more samples per pixel, or with mode='unbiased', which limits nothing."
            )
