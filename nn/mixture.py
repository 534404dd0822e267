"""The guiding distribution: a mixture of von Mises-Fisher lobes (Dong et al., 2023)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

LOBES = 8  # as in the paper
OUTPUTS_PER_LOBE = 5  # a logit, a log concentration and a direction
LOG_CONCENTRATION_RANGE = (math.log(0.05), math.log(5000))  # from uniform to about a degree


@dataclass
class Lobe:
    weight: mi.Float
    concentration: mi.Float
    mean: mi.Vector3f
    peak: mi.Float  # weight times the density at the mean

    def falloff(self, direction: mi.Vector3f) -> mi.Float:
        # The floor keeps the result out of the denormal range, which is slow on CPUs.
        return dr.exp(dr.maximum(self.concentration * (dr.dot(self.mean, direction) - 1), -30))


@dataclass
class Mixture:
    """V(ω) = Σ λ κ exp(κ (μ·ω - 1)) / (2π (1 - exp(-2κ))), over world-space directions."""

    lobes: list[Lobe]

    @staticmethod
    def from_outputs(outputs: list[mi.Float]) -> Mixture:
        """Softmax weights, exponential concentrations and unit means from raw network outputs."""
        logits = outputs[::OUTPUTS_PER_LOBE]
        largest = dr.detach(functools.reduce(dr.maximum, logits))
        odds = [dr.exp(logit - largest) for logit in logits]
        total = sum(odds)
        lobes = []
        for index, odd in enumerate(odds):
            _, sharpness, x, y, z = outputs[index * OUTPUTS_PER_LOBE :][:OUTPUTS_PER_LOBE]
            kappa = dr.exp(dr.clip(sharpness, *LOG_CONCENTRATION_RANGE))
            axis = mi.Vector3f(x, y, z + 1e-6)  # a zero vector has no direction
            peak = kappa * dr.inv_two_pi / (1 - dr.exp(-2 * kappa))
            weight = odd / total
            lobes.append(Lobe(weight, kappa, dr.normalize(axis), weight * peak))
        return Mixture(lobes)

    @staticmethod
    def even() -> Mixture:
        return Mixture.from_outputs([mi.Float(0)] * (LOBES * OUTPUTS_PER_LOBE))

    def pdf(self, direction: mi.Vector3f) -> mi.Float:
        return sum(lobe.peak * lobe.falloff(direction) for lobe in self.lobes)

    def weighted_sum(self, directions: mi.Vector3f, weights: mi.Float) -> mi.Float:
        """The sum of ``weights * pdf(directions)`` over each lane's run of consecutive entries.

        Its value and gradient depend on two moments per lobe, so the loop needs no derivative.
        """
        lanes = dr.width(self.lobes)
        each = dr.width(weights) // lanes
        first = dr.arange(mi.UInt32, lanes) * each
        lobes = dr.detach(self.lobes)

        def add(offset: mi.UInt32, moments: list[mi.Vector4f]) -> tuple[mi.UInt32, list]:
            direction = dr.gather(mi.Vector3f, directions, first + offset)
            entry = mi.Vector4f(*direction, 1) * dr.gather(mi.Float, weights, first + offset)
            terms = (entry * lobe.falloff(direction) for lobe in lobes)
            return offset + 1, [old + new for old, new in zip(moments, terms, strict=True)]

        with dr.suspend_grad():
            start = mi.UInt32(0), [mi.Vector4f(0) for _ in lobes]
            _, moments = dr.while_loop(start, lambda offset, _: offset < each, add)
        total = mi.Float(0)
        for lobe, moment in zip(self.lobes, moments, strict=True):
            exponents = lobe.concentration * (dr.dot(lobe.mean, moment.xyz) - moment.w)
            total += lobe.peak * (moment.w + (exponents - dr.detach(exponents)))
        return total

    def sample(self, sample: mi.Point2f) -> mi.Vector3f:
        """``sample.x`` chooses a lobe and is then reused, so a stratified set stays stratified."""
        chosen, *others = self.lobes
        start = mi.Float(0)  # of the chosen lobe's interval
        below = chosen.weight
        for lobe in others:
            chosen = dr.select(sample.x >= below, lobe, chosen)
            start = dr.select(sample.x >= below, below, start)
            below = below + lobe.weight
        reused = dr.clip((sample.x - start) / dr.maximum(chosen.weight, 1e-30), 0, 1)
        local = mi.warp.square_to_von_mises_fisher(
            mi.Point2f(reused, sample.y), chosen.concentration
        )
        return mi.Frame3f(chosen.mean).to_world(local)
