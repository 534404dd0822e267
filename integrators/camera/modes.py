"""The render modes: where a path reads the cache, and where it traces on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.solution import CachedRadiance, Solution
from neural_radiosity.transport.surface import diffuse_share

from .vertex import Vertex

WIDE_PDF = 0.5  # a diffuse bounce has a lower density than this
# Bounds on the probability q with which ``unbiased`` traces on.
LEAST_Q = 0.05
MOST_Q = 0.95
SECOND_VERTEX_Q = 0.8  # the least at the second vertex, where ending a path adds the most noise


@dataclass
class Plan:
    """The radiance taken from the cache at a vertex, and the weights of the parts to trace."""

    network: mi.Spectrum
    caustic: mi.Spectrum
    smooth: mi.Float  # 1 to trace the smooth part, 0 not to, and more after a roulette
    sharp: mi.Float  # the same for the sharp part

    @staticmethod
    def all_traced() -> Plan:
        return Plan(mi.Spectrum(0), mi.Spectrum(0), mi.Float(1), mi.Float(1))

    def weight(self, bounce: Bounce) -> mi.Spectrum:
        """The weight of ``bounce`` under this plan. Delta lobes are always traced."""
        traced = self.smooth * bounce.weight + (self.sharp - self.smooth) * bounce.sharp_weight
        return dr.select(bounce.delta, bounce.weight, traced)

    def has_own_roulette(self) -> mi.Bool:
        return self.smooth > 1


@dataclass(frozen=True)
class Mode:
    plan: Callable[[Solution, Vertex], Plan]
    guided: bool = False  # whether bounces sample the guide too
    filtered: bool = False  # whether frames are sampled adaptively, and denoised
    sharp_only: bool = False  # a promise that no plan traces the smooth part
    checked: bool = False  # whether frames correct what it reads from the network


def _reading(vertex: Vertex, cached: CachedRadiance, traces_sharp: mi.Bool | bool) -> Plan:
    """Take the smooth part from the cache, and the sharp part unless it is traced."""
    traces_sharp = vertex.transmits | traces_sharp
    return Plan(
        network=dr.select(traces_sharp, cached.network.smooth, cached.network.total()),
        caustic=cached.caustic,
        smooth=mi.Float(0),
        sharp=dr.select(traces_sharp, 1.0, 0.0),
    )


def plan_lhs(solution: Solution, vertex: Vertex) -> Plan:
    """Read everything at the first vertex that the cache serves."""
    return _reading(vertex, solution.radiance(vertex.query, vertex.cached), False)


def plan_rhs(solution: Solution, vertex: Vertex) -> Plan:
    """Trace one bounce, then read everything."""
    is_first = vertex.path.rough_bounces == 0
    cached = solution.radiance(vertex.query, vertex.cached & ~is_first)
    return dr.select(is_first, Plan.all_traced(), _reading(vertex, cached, False))


def plan_auto(solution: Solution, vertex: Vertex) -> Plan:
    """Read the smooth part, and trace the sharp part for as long as the camera resolves it."""
    cached = solution.radiance(vertex.query, vertex.cached, vertex.path.bounces_left)
    # In a medium, light that scatters forwards changes with direction more than the cache can.
    return _reading(vertex, cached, vertex.path.is_resolved() | vertex.query.in_medium)


def plan_unbiased(solution: Solution, vertex: Vertex) -> Plan:
    """The cache as a control variate: C + (traced - C) / q with probability q, and else C.

    Its mean is the traced radiance for any C and any q > 0.
    """
    path = vertex.path
    query = vertex.query
    # Ending a path early adds noise, above all where the cache is weak: on metal and glass.
    may_end = (path.rough_bounces > 0) & (path.widest_pdf < WIDE_PDF)
    may_end &= (diffuse_share(vertex.si) > 0.5) | (query.in_medium & (query.glossy == 0))
    cached = solution.radiance(query, vertex.cached & may_end).network.total()
    # Go on where much light is expected. The second term bounds the weights if C is wrong.
    expected = grey(path.throughput * cached) / (solution.unit + 1e-30)
    q = dr.maximum(0.5 * dr.sqrt(expected), 0.3 * dr.max(path.throughput))
    least = dr.select(path.rough_bounces == 1, SECOND_VERTEX_Q, LEAST_Q)
    q = dr.select(may_end, dr.clip(q, least, MOST_Q), 1)
    # Neighbours share the random number, so that the lanes of a SIMD packet end together.
    traced = dr.select(vertex.samples.fork(0).packet(0) < q, 1 / q, 0)
    return Plan((1 - traced) * cached, mi.Spectrum(0), traced, traced)


def plan_traced(solution: Solution, vertex: Vertex) -> Plan:
    """Read nothing."""
    return Plan.all_traced()


# What ``auto`` and ``unbiased`` become where no cache is worth its training, or can be of use.
TRACED_AND_FILTERED = Mode(plan_traced, filtered=True)
TRACED = Mode(plan_traced)

MODES = {
    "auto": Mode(plan_auto, filtered=True, sharp_only=True, checked=True),
    "lhs": Mode(plan_lhs, sharp_only=True),
    "rhs": Mode(plan_rhs),
    "unbiased": Mode(plan_unbiased, guided=True),
}
