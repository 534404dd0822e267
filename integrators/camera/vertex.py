"""The state of a camera path, and of one of its vertices."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.scatter import Bounce

MIRROR_LIKE_PDF = 50.0  # a reflection in a lobe this narrow still shows the detail of its subject


@dataclass
class Path:
    """A camera path on its way to ``hit``."""

    bounce: Bounce
    hit: mi.PreliminaryIntersection3f
    throughput: mi.Spectrum
    eta: mi.Float
    depth: mi.UInt32
    bounces: mi.UInt32  # off non-delta lobes
    widest_pdf: mi.Float  # the lowest density among those
    was_resolved: mi.Bool  # ``is_resolved`` at the vertex before
    turned: mi.Bool  # whether some bounce was off another lobe than a null one

    @staticmethod
    def start(bounce: Bounce, hit: mi.PreliminaryIntersection3f) -> Path:
        weights, counts = (mi.Spectrum(1), mi.Float(1)), (mi.UInt32(0), mi.UInt32(0))
        return Path(bounce, hit, *weights, *counts, mi.Float(dr.inf), mi.Bool(True), mi.Bool(False))

    def is_resolved(self) -> mi.Bool:
        """Whether the camera sees the next vertex in detail: directly, or in narrow lobes."""
        return self.widest_pdf > MIRROR_LIKE_PDF

    def extended(self, bounce: Bounce, weight: mi.Spectrum) -> Path:
        """The path after ``bounce``. Its ``hit`` has yet to be traced."""
        bounces = self.bounces + dr.select(bounce.delta, 0, 1)
        widest_pdf = dr.minimum(self.widest_pdf, dr.select(bounce.delta, dr.inf, bounce.pdf))
        weights = self.throughput * weight, self.eta * bounce.eta
        history = self.depth + 1, bounces, widest_pdf, self.is_resolved()
        return Path(bounce, self.hit, *weights, *history, self.turned | ~bounce.null)


@dataclass
class Vertex:
    """A surface point or a collision, and how the path got there."""

    si: mi.SurfaceInteraction3f
    query: Query
    cached: mi.Bool  # whether the cache serves it
    path: Path
    samples: Samples
