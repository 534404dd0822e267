"""The state of a camera path, and of one of its vertices."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import cost_of
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.sharp_part import (
    has_traced_transmission,
    is_scattering,
    is_uncached,
    vertex_query,
)

MIRROR_LIKE_PDF = 50.0  # a reflection in a lobe this narrow still shows the detail of its subject


@dataclass
class Path:
    """A camera path on its way to ``hit``."""

    bounce: Bounce
    hit: mi.PreliminaryIntersection3f
    throughput: mi.Spectrum
    eta: mi.Float  # relative index of refraction
    depth: mi.UInt32  # the number of bounces so far
    bounces_left: mi.Int32  # that ``max_depth`` still allows; below 0, the path is too long
    rough_bounces: mi.UInt32  # the bounces so far that were off non-delta lobes
    widest_pdf: mi.Float  # the lowest density among those
    turned: mi.Bool  # whether some bounce was off another lobe than a null one
    # These three belong to ``Branches``.
    on_side_branch: mi.Bool  # and not on the line of sight
    in_scattering: mi.Bool  # on a side branch that started with a collision
    medium_crossed: mi.Bool  # whether the throughput already holds the medium before ``hit``

    @staticmethod
    def start(bounce: Bounce, hit: mi.PreliminaryIntersection3f, bounces_left: mi.Int32) -> Path:
        return Path(
            bounce=bounce,
            hit=hit,
            throughput=mi.Spectrum(1),
            eta=mi.Float(1),
            depth=mi.UInt32(0),
            bounces_left=mi.Int32(bounces_left),
            rough_bounces=mi.UInt32(0),
            widest_pdf=mi.Float(dr.inf),
            turned=mi.Bool(False),
            on_side_branch=mi.Bool(False),
            in_scattering=mi.Bool(False),
            medium_crossed=mi.Bool(False),
        )

    def in_sight(self) -> mi.Bool:
        """Whether the camera sees the next vertex directly, or through mirrors and glass."""
        return (self.rough_bounces == 0) & ~self.in_scattering

    def is_resolved(self) -> mi.Bool:
        """Whether the camera sees the next vertex in detail: in sight, or in narrow lobes."""
        return self.widest_pdf > MIRROR_LIKE_PDF

    def extended(self, context: SceneContext, bounce: Bounce, weight: mi.Spectrum) -> Path:
        """The path after ``bounce``. Its ``hit`` has yet to be traced."""
        return replace(
            self,
            bounce=bounce,
            throughput=self.throughput * weight,
            eta=self.eta * bounce.eta,
            depth=self.depth + 1,
            bounces_left=self.bounces_left - cost_of(context, bounce),
            rough_bounces=self.rough_bounces + dr.select(bounce.delta, 0, 1),
            widest_pdf=dr.minimum(self.widest_pdf, dr.select(bounce.delta, dr.inf, bounce.pdf)),
            turned=self.turned | ~bounce.null,
            medium_crossed=mi.Bool(False),
        )


@dataclass
class Vertex:
    """A surface point or a collision, and how the path got there."""

    si: mi.SurfaceInteraction3f
    query: Query
    scatters: mi.Bool  # whether it has a non-delta lobe or a phase function, and a bounce left
    cached: mi.Bool  # and whether the cache holds the light of that
    uncached: mi.Bool  # whether it is rough glass or polished metal, which is always traced
    transmits: mi.Bool  # whether the cache holds its reflection, but not its transmission
    path: Path
    samples: Samples

    @staticmethod
    def ahead_of(context: SceneContext, path: Path, samples: Samples) -> Vertex:
        si = interaction(context, path.bounce.ray, path.hit)
        scatters = is_scattering(context, si) & (path.bounces_left > 0)
        uncached = is_uncached(context, si)
        return Vertex(
            si=si,
            query=vertex_query(context, si, scatters),
            scatters=scatters,
            cached=scatters & ~uncached,
            uncached=uncached,
            transmits=has_traced_transmission(context, si),
            path=path,
            samples=samples,
        )


@dataclass
class Contributions:
    """The radiance that one vertex sends along its path, by its source."""

    emitted: mi.Spectrum
    network: mi.Spectrum
    caustic: mi.Spectrum
    direct: mi.Spectrum  # from emitter sampling
    exact: mi.Spectrum  # from each point-like emitter in turn


@dataclass
class Event:
    """What the path tracer did at a vertex."""

    vertex: Vertex
    light: Contributions
    samples_emitters: mi.Bool
    traces_sharp: mi.Bool  # so that it read only the smooth part from the network
    had_roulette: mi.Bool  # of the mode's own, so that it needs no other
    null_for_certain: mi.Bool  # whether it took the null lobe without sampling the BSDF
    lobe_sample: mi.Float
    onward: Path  # before Russian roulette
    continues: mi.Bool  # whether it sampled a bounce at all
