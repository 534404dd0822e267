"""Where a path reads the cache and where it traces on: the render modes."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Model, Parts

from .guiding import diffuse_share
from .packets import where
from .paths import MIRROR_LIKE_PDF, Plan, Strategy, Vertex

# Diffuse bounces have a lower density than this.
WIDE_PDF = 0.5


def read_network(model: Model, query: Query, active: mi.Bool) -> Parts:
    parts = where(active, lambda: model.radiance(query, active), Parts.black())
    smooth = dr.maximum(parts.smooth, 0)  # the network may dip below zero
    return Parts(smooth, dr.maximum(parts.sharp, -smooth))


def read_cache(model: Model, query: Query, active: mi.Bool) -> Parts:
    """The network's light and the caustics."""
    parts = read_network(model, query, active)
    if model.caustics is not None:
        parts.smooth += model.caustics.radiance(query, active)
    return parts


def plan_lhs(model: Model, vertex: Vertex) -> Plan:
    """Read everything at the first smooth surface."""
    return Plan(read_cache(model, vertex.query, vertex.active).total(), mi.Float(0), mi.Float(0))


def plan_rhs(model: Model, vertex: Vertex) -> Plan:
    """Trace one bounce, then read everything."""
    first = vertex.path.bounces == 0
    traced = dr.select(first, 1.0, 0.0)
    return Plan(read_cache(model, vertex.query, vertex.active & ~first).total(), traced, traced)


def plan_auto(model: Model, vertex: Vertex) -> Plan:
    """Read the smooth part, and trace the sharp part for as long as the eye could resolve it."""
    parts = read_cache(model, vertex.query, vertex.active)
    # In a medium, light that scatters forwards changes with direction more than the cache can.
    resolved = (vertex.path.widest_pdf > MIRROR_LIKE_PDF) | vertex.in_medium
    cached = dr.select(resolved, parts.smooth, parts.total())
    return Plan(cached, mi.Float(0), dr.select(resolved, 1.0, 0.0))


def plan_unbiased(model: Model, vertex: Vertex) -> Plan:
    """The cache as a control variate: C + (traced - C) / q with probability q, and else C.

    Its mean is the traced radiance for any C and any q > 0.
    """
    # Ending a path early adds noise, above all where the cache is weak: on metal and glass.
    may_end = (vertex.path.bounces > 0) & (vertex.path.widest_pdf < WIDE_PDF)
    may_end &= (diffuse_share(vertex.si) > 0.5) | (vertex.in_medium & (vertex.query.glossy == 0))
    cached = read_network(model, vertex.query, vertex.active & may_end).total()
    # Go on where much light is expected. The floor keeps weights bounded if the cache is wrong.
    expected = grey(vertex.path.throughput * cached) / (model.radiance_unit + 1e-30)
    q = dr.maximum(0.5 * dr.sqrt(expected), 0.3 * dr.max(vertex.path.throughput))
    q = dr.select(may_end, dr.clip(q, dr.select(vertex.path.bounces == 1, 0.8, 0.05), 0.95), 1)
    # Neighbours share the random number, so that the lanes of a SIMD packet end together.
    traced = dr.select(vertex.samples.fork(0).packet(0) < q, 1 / q, 0)
    return Plan((1 - traced) * cached, traced, traced)


MODES = {
    "auto": Strategy(plan_auto, sharp_only=True),
    "lhs": Strategy(plan_lhs, sharp_only=True),
    "rhs": Strategy(plan_rhs),
    "unbiased": Strategy(plan_unbiased, guided=True, exact=True),
}
