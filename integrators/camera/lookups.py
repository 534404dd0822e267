"""Keeps one of the places where a path read the network, so that the reading can be checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.media.collisions import vacuum

# In units of the typical radiance. A place is chosen as if it held this much more, since the
# network may be wrong in finding it dark.
DOUBT = 0.1


@dataclass
class Lookup:
    """A reading of the network, which adds ``weight * radiance`` to its path's light."""

    ray: mi.Ray3f
    hit: mi.PreliminaryIntersection3f
    medium: mi.MediumPtr
    weight: mi.Spectrum
    radiance: mi.Spectrum
    smooth_only: mi.Bool  # whether the path traced the sharp part itself


@dataclass
class LookupReservoir:
    """One lookup that stands for several, chosen in proportion to its light (Chao, 1982)."""

    kept: Lookup  # its weight is divided by its importance
    total: mi.Float  # the importance of them all

    @staticmethod
    def empty() -> LookupReservoir:
        nowhere = dr.zeros(mi.Ray3f), dr.zeros(mi.PreliminaryIntersection3f), vacuum()
        nothing = mi.Spectrum(0), mi.Spectrum(0), mi.Bool(False)
        return LookupReservoir(Lookup(*nowhere, *nothing), mi.Float(0))

    @staticmethod
    def of(lookup: Lookup, query: Query, unit: mi.Float, active: mi.Bool) -> LookupReservoir:
        light = lookup.weight * (lookup.radiance + DOUBT * unit * tint(query))
        importance = dr.max(light) & active & dr.all(dr.isfinite(light))
        return LookupReservoir(replace(lookup, weight=lookup.weight / importance), importance)

    def merged(self, other: LookupReservoir, sample: mi.Float) -> LookupReservoir:
        total = self.total + other.total
        return LookupReservoir(
            dr.select(sample * total < other.total, other.kept, self.kept), total
        )

    def chosen(self) -> Lookup:
        return replace(self.kept, weight=(self.kept.weight * self.total) & (self.total > 0))
