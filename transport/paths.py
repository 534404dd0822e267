"""Camera paths that mix tracing with reading the cache."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Model

from .guiding import Guide, diffuse_share, guided_share
from .media import fly, interaction
from .packets import where
from .samples import Samples
from .scatter import Bounce, Scatterer, emitted, survival_probability
from .split import Split
from .surface import has_lobe

EMITTER, DIRECTION, LOBE, ROULETTE, ABSORPTION = range(5)
# A reflection through lobes this narrow still shows the detail of what it reflects.
MIRROR_LIKE_PDF = 50.0


@dataclass
class Vertex:
    """A hit on a surface with a smooth lobe or a collision, and how the path got there."""

    si: mi.SurfaceInteraction3f
    query: Query
    active: mi.Bool
    in_medium: mi.Bool
    bounces: mi.UInt32  # earlier bounces off smooth lobes
    widest_pdf: mi.Float  # the lowest density among them
    throughput: mi.Spectrum
    samples: Samples


@dataclass
class Plan:
    """The radiance taken from the cache at a vertex, and the weights of the parts to trace."""

    cached: mi.Spectrum
    smooth: mi.Float
    sharp: mi.Float

    @staticmethod
    def all_traced() -> Plan:
        return Plan(mi.Spectrum(0), mi.Float(1), mi.Float(1))


@dataclass(frozen=True)
class Strategy:
    """How paths use a cache. Emission and delta lobes are always traced."""

    plan: Callable[[Model, Vertex], Plan]
    guided: bool = False
    exact: bool = False  # see Split
    sharp_only: bool = False  # a promise that no plan traces the smooth part


@dataclass
class Source:
    """The surface from which a camera path goes on by chance. It is all zero if there is none."""

    normal: mi.Vector3f
    distance: mi.Float
    tint: mi.Spectrum  # by which its texture multiplies the traced light

    @staticmethod
    def none() -> Source:
        return Source(mi.Vector3f(0), mi.Float(0), mi.Spectrum(0))


@dataclass
class Light:
    """The radiance along a ray in three layers, and whether it counts towards alpha."""

    crisp: mi.Spectrum  # lamps and cached light, seen directly or through mirrors and glass
    first: mi.Spectrum  # traced: the direct light of what the eye sees, and narrow reflections
    later: mi.Spectrum  # traced: all the rest
    opaque: mi.Bool
    source: Source

    def total(self) -> mi.Spectrum:
        return self.crisp + self.first + self.later


@dr.syntax
def skip_area_emitters(
    scene: mi.Scene, ray: mi.Ray3f, active: mi.Bool
) -> tuple[mi.Ray3f, mi.PreliminaryIntersection3f]:
    ray, active = mi.Ray3f(ray), mi.Bool(active)
    hit = dr.zeros(mi.PreliminaryIntersection3f)
    while dr.hint(active, label="hidden emitters", exclude=[scene]):
        hit = scene.ray_intersect_preliminary(ray, True)
        si = hit.compute_surface_interaction(ray)
        active = si.is_valid() & si.shape.is_emitter()
        ray[active] = si.spawn_ray(ray.d)
    return ray, hit


def render_guide(
    model: Model, si: mi.SurfaceInteraction3f, query: Query, active: mi.Bool
) -> Guide | None:
    if not model.architecture.guiding:
        return None
    # Less than in training: a poor guide must not leave a picture much noisier than path's.
    most = min(model.architecture.guided_share, 0.5)
    share = guided_share(si, dr.square(diffuse_share(si)), most)
    return Guide(model.guide(query, active), share)


def vertex_query(split: Split, si: mi.SurfaceInteraction3f, smooth: mi.Bool) -> Query:
    return where(smooth, lambda: split.query(si, smooth), Query.nowhere())


@dr.syntax
def trace(
    scene: mi.Scene,
    model: Model,
    strategy: Strategy,
    ray: mi.Ray3f,
    medium: mi.MediumPtr,
    samples: Samples,
    active: mi.Bool,
    hide_emitters: bool = False,
    rr_depth: int = 5,
) -> Light:
    split = Split.of(model, strategy.exact)
    if dr.hint(hide_emitters, mode="scalar"):
        ray, hit = skip_area_emitters(scene, ray, active)
    else:
        hit = scene.ray_intersect_preliminary(ray, True, active=active)

    bounce = Bounce.along(ray, medium)
    active = mi.Bool(active)
    depth = mi.UInt32(0)
    bounces = mi.UInt32(0)
    widest_pdf = mi.Float(dr.inf)
    was_seen = mi.Bool(True)
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)
    distance = mi.Float(0)
    source = Source.none()
    crisp = mi.Spectrum(0)
    first = mi.Spectrum(0)
    later = mi.Spectrum(0)
    opaque = mi.Bool(not hide_emitters and scene.environment() is not None)

    while dr.hint(active, label="camera path", exclude=[scene, model, strategy, split, samples]):
        here = samples.fork(depth)
        hit, passed = fly(split, bounce.medium, bounce.ray, hit, here)
        si = interaction(split, bounce.ray, hit)
        throughput *= passed

        smooth, inside, uncached = split.scatters(si), split.in_medium(si), split.is_uncached(si)
        query = vertex_query(split, si, smooth)
        vertex = Vertex(
            si, query, smooth & ~uncached, inside, bounces, widest_pdf, throughput, here
        )
        plan = dr.select(uncached, Plan.all_traced(), strategy.plan(model, vertex))
        traces_smooth = smooth & (plan.smooth > 0)
        traces_sharp = smooth & (plan.sharp > 0)
        traces_lobe = traces_smooth | (traces_sharp & split.is_glossy(si))
        guide = render_guide(model, si, query, traces_smooth) if strategy.guided else None
        scatterer = Scatterer(si, split, guide, strategy.sharp_only, bounce.medium, uncached)
        lit = traces_lobe | (traces_sharp & split.traces_lights())
        direct = scatterer.direct_light(scene, here.square(EMITTER, ordered=depth == 0), lit)
        emission = throughput * emitted(scene, si, split, bounce)
        traced = plan.smooth * direct.smooth + plan.sharp * direct.sharp
        cached, traced = throughput * plan.cached, throughput * traced
        emission &= si.is_valid() | opaque  # a hidden sky stays hidden behind a cut-out
        seen = widest_pdf > MIRROR_LIKE_PDF
        lights_seen = seen | (was_seen & ~bounce.delta)
        unblurred = bounces == 0
        crisp += (emission + cached) & unblurred
        emission, scattered = emission & ~unblurred, traced + (cached & ~unblurred)
        first += (emission & lights_seen) + (scattered & seen)
        later += (emission & ~lights_seen) + (scattered & ~seen)
        was_seen = seen
        distance += si.t & ~inside  # a collision's is random, and tells the denoiser nothing
        coated = has_lobe(si, mi.BSDFFlags.Diffuse) & has_lobe(si, mi.BSDFFlags.Glossy)
        tint = throughput * dr.select(coated, 1, query.albedo)
        source = dr.select(unblurred & lit, Source(query.normal, distance, tint), source)

        active = traces_lobe | has_lobe(si, mi.BSDFFlags.Delta)
        picks_lobe = has_lobe(si, mi.BSDFFlags.Delta) | strategy.guided
        lobe_sample = here.square(LOBE, ordered=(depth == 0) & picks_lobe).x
        direction_sample = here.square(DIRECTION, ordered=(depth == 0) & ~picks_lobe)
        bounce = scatterer.bounce(lobe_sample, direction_sample, active).after(bounce, split)
        absorbed = (here.line(ABSORPTION) > dr.mean(passed)) & split.handling.media
        opaque |= (si.is_valid() & ~bounce.null) | absorbed
        traced = plan.smooth * bounce.weight + (plan.sharp - plan.smooth) * bounce.sharp_weight
        throughput *= dr.select(bounce.delta, bounce.weight, traced)
        eta *= bounce.eta
        depth += 1
        bounces += dr.select(bounce.delta, 0, 1)
        widest_pdf = dr.select(bounce.delta, widest_pdf, dr.minimum(widest_pdf, bounce.pdf))

        # Light that is trapped in a pane's edge takes many reflections to come out.
        most = dr.select((bounces == 0) | inside, 0.99, 0.95)
        spared = (depth < rr_depth) | (~bounce.delta & (plan.smooth > 1))  # by its own roulette
        survival = dr.select(spared, 1, survival_probability(throughput, eta, most))
        active &= (dr.max(throughput) > 0) & (here.line(ROULETTE) < survival)
        throughput /= survival
        hit = scene.ray_intersect_preliminary(bounce.ray, False, active=active)

    finite = dr.all(dr.isfinite(crisp + first + later + source.tint))
    source = dr.select(finite, source, Source.none())
    return Light(crisp & finite, first & finite, later & finite, opaque, source)
