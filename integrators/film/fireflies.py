"""Limits the one sample of a pixel that found far more light than all its others."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import warn
from neural_radiosity.transport.layers import Layers

from .camera_samples import SampleLayout

FEWEST_SAMPLES = 2  # one sample has no others to be compared with
LEAST_RATIO = 40  # a sample may be at least this many times as bright as the pixel's others
NOTICEABLE = 0.03  # the share of lost light that gets a warning
LARGEST_COUNTED = 1000.0  # of one sample's loss, so that a few cannot cause the warning alone


class FireflyClamp:
    """Scales down the outliers among a frame's traced bounces, and keeps count of that light.

    The limit grows with the pixel's samples, so the light that is lost goes to zero. What the
    camera sees, directly or in a mirror, is never limited, and nor is its direct light.
    """

    def __init__(self) -> None:
        self.lost: list[mi.Float] = []  # relative to each pixel's brightness
        self.samples = 0

    def apply(self, light: Layers, layout: SampleLayout, typical: mi.Float) -> Layers:
        if layout.size < FEWEST_SAMPLES:
            return light
        spp = mi.Float(layout.per_sample(layout.sample_counts()))
        level = dr.max(light.total())
        others = dr.maximum(layout.per_sample(layout.sums([level])[0]) - level, 0) / (spp - 1)
        limit = dr.maximum(LEAST_RATIO, (spp + mi.Float(layout.earlier)) / 4) * (others + typical)
        brightest = dr.max(light.indirect)
        clipped = (brightest > limit) & (typical > 0)
        scale = dr.select(clipped, limit / brightest, 1)
        if layout.is_first:  # a later round has more samples where there are fireflies
            lost = ((brightest - limit) / (others + typical)) & clipped
            dr.eval(scale, lost)
            self.lost.append(dr.sum(dr.minimum(lost, LARGEST_COUNTED)))
            self.samples += len(lost)
        return replace(light, indirect=light.indirect * scale)

    def report(self) -> None:
        lost = sum(each[0] for each in self.lost)
        if lost > NOTICEABLE * self.samples + 3 * LARGEST_COUNTED:
            warn(
                f"Limiting fireflies took over {NOTICEABLE:.0%} of the picture's light. Render "
                "with more samples per pixel, or with mode='unbiased', which limits nothing."
            )
