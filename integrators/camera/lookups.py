"""Keeps one of the places where a path read the network, so that the reading can be checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.media.surroundings import vacuum

from .vertex import Event

# In units of the scene's typical radiance. A lookup's importance is that of this much more light
# than it read, so that a place which the network wrongly finds dark is still checked.
EXTRA_RADIANCE = 0.1


@dataclass
class Lookup:
    """A reading of the network, which adds ``weight * radiance`` to its path's light."""

    ray: mi.Ray3f
    hit: mi.PreliminaryIntersection3f
    medium: mi.MediumPtr
    weight: mi.Spectrum
    radiance: mi.Spectrum
    smooth_only: mi.Bool  # whether the path traced the sharp part itself
    bounces_left: mi.Int32  # to the path, there


@dataclass
class LookupReservoir:
    """One lookup that stands for several, chosen in proportion to its light (Chao, 1982)."""

    kept: Lookup  # its weight is divided by its importance
    total: mi.Float  # the importance of them all

    @staticmethod
    def empty() -> LookupReservoir:
        nothing = Lookup(
            ray=dr.zeros(mi.Ray3f),
            hit=dr.zeros(mi.PreliminaryIntersection3f),
            medium=vacuum(),
            weight=mi.Spectrum(0),
            radiance=mi.Spectrum(0),
            smooth_only=mi.Bool(False),
            bounces_left=mi.Int32(0),
        )
        return LookupReservoir(nothing, total=mi.Float(0))

    @staticmethod
    def at(event: Event, unit: mi.Float) -> LookupReservoir:
        """That of one vertex of a camera path."""
        vertex = event.vertex
        lookup = Lookup(
            ray=vertex.path.bounce.ray,
            hit=vertex.path.hit,
            medium=vertex.path.bounce.medium,
            weight=vertex.path.throughput,
            radiance=event.light.network,
            smooth_only=event.traces_sharp,
            bounces_left=vertex.path.bounces_left,
        )
        return LookupReservoir.of(lookup, vertex.query, unit, vertex.cached)

    @staticmethod
    def of(lookup: Lookup, query: Query, unit: mi.Float, active: mi.Bool) -> LookupReservoir:
        light = lookup.weight * (lookup.radiance + EXTRA_RADIANCE * unit * tint(query))
        importance = dr.max(light) & active & dr.all(dr.isfinite(light))
        return LookupReservoir(replace(lookup, weight=lookup.weight / importance), importance)

    def merged(self, other: LookupReservoir, sample: mi.Float) -> LookupReservoir:
        total = self.total + other.total
        return LookupReservoir(
            dr.select(sample * total < other.total, other.kept, self.kept), total
        )

    def scaled(self, factor: mi.Spectrum) -> LookupReservoir:
        return replace(self, kept=replace(self.kept, weight=factor * self.kept.weight))

    def chosen(self) -> Lookup:
        return replace(self.kept, weight=(self.kept.weight * self.total) & (self.total > 0))
