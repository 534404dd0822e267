"""Averages samples of irradiance, until each point's standard error is small enough."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import lanes, own_copy, take
from neural_radiosity.base.progress import progress_bar
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples, mix
from neural_radiosity.transport.solution import Solution

from .irradiance import Receivers, sample_irradiance

TOLERANCE = 0.02  # the relative standard error at which a point has enough samples
FIRST_SAMPLES = 2**10
MOST_SAMPLES = 2**18
DARK_AFTER = 2**14  # samples without any light, after which a point counts as dark
SAMPLES_PER_PASS = 2**20  # this bounds the memory
SLOW = 2.0  # seconds after which a progress bar shows


@dataclass
class Sums:
    """For each point, over its samples. x and d are the luminances of ``light`` and ``control``."""

    count: np.ndarray
    light: np.ndarray
    control: np.ndarray
    products: np.ndarray  # x, d, x², x d and d²

    @staticmethod
    def zeros(points: int) -> Sums:
        return Sums(
            count=np.zeros(points),
            light=np.zeros((points, 3)),
            control=np.zeros((points, 3)),
            products=np.zeros((points, 5)),
        )

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of light + β control, and the standard error of its luminance.

        β minimises each point's variance. It is near 1 for a good cache, and 0 in a dark room.
        """
        x, d, xx, xd, dd = self.products.T / self.count
        covariance = xd - x * d
        control_variance = dd - d * d
        beta = np.clip(-covariance / (control_variance + 1e-60), 0, 1)
        variance = xx - x * x + 2 * beta * covariance + beta**2 * control_variance
        mean = (self.light + beta[:, None] * self.control) / self.count[:, None]
        return mean, np.sqrt(np.maximum(variance, 0) / self.count)

    def unfinished(self) -> np.ndarray:
        """The indices of the points that need more samples."""
        _, error = self.estimate()
        level = self.products[:, 0] / self.count
        may_be_lit = (level == 0) & (self.count < DARK_AFTER)
        is_noisy = error > TOLERANCE * level
        return np.flatnonzero((is_noisy | may_be_lit) & (self.count < MOST_SAMPLES))


@dataclass
class Measurement:
    """The irradiance at ``receivers``, while it is being sampled."""

    context: SceneContext
    solution: Solution
    receivers: Receivers
    seed: int

    def run(self, samples: int | None) -> tuple[np.ndarray, np.ndarray]:
        """``Sums.estimate``, from so many ``samples``, or from as many as each point needs."""
        count = dr.width(self.receivers)
        sums = Sums.zeros(count)
        points = np.arange(count)
        more = samples or FIRST_SAMPLES
        with progress_bar("Measuring", delay=SLOW) as bar:
            while len(points):
                for start in range(0, len(points), SAMPLES_PER_PASS):
                    self._add(sums, points[start : start + SAMPLES_PER_PASS], more)
                more = int(sums.count.max())
                points = points[:0] if samples else sums.unfinished()
                bar.update(1 - len(points) / count - bar.n)
        return sums.estimate()

    def _add(self, sums: Sums, points: np.ndarray, samples: int) -> None:
        response = response_of(None, self.solution.channels)
        indices = own_copy(np.pad(points, (0, 1)), mi.UInt32)  # one entry would be a constant
        most_per_pass = 2 ** (SAMPLES_PER_PASS // len(points)).bit_length() // 2
        for done in range(0, samples, most_per_pass):
            size = min(most_per_pass, samples - done)
            lane = lanes(len(points) * size)
            each = dr.opaque(mi.UInt32, size)
            first = dr.opaque(mi.UInt32, int(sums.count[points[0]]))
            point = take(indices, lane // each)
            seed = dr.opaque(mi.UInt32, self.seed)
            sequence = Samples.member(seed, point, first + lane % each, each)
            colours = response.colours(mix(sequence.key, first), lane, size)
            repeated = replace(take(self.receivers, point), wavelengths=colours.wavelengths)

            spectra = self.context.frozen(sample_irradiance)(self.solution, repeated, sequence)
            zero = dr.zeros(mi.Float, len(lane))
            light, control = (colours.triples(spectrum)[0] + zero for spectrum in spectra)
            x = mi.luminance(mi.Color3f(light))
            d = mi.luminance(mi.Color3f(control))
            rows = [*light, *control, x, d, x * x, x * d, d * d]
            dr.eval(rows)
            totals = np.array([dr.block_sum(row, size) for row in rows], np.float64).T
            sums.count[points] += size
            sums.light[points] += totals[:, :3]
            sums.control[points] += totals[:, 3:6]
            sums.products[points] += totals[:, 6:]
