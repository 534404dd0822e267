"""Camera paths that mix tracing with reading the cache."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.backend import grey
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Model

from .guiding import Guide, diffuse_share, guided_share
from .light import Layer, Light, Source
from .media import fly, interaction, look_through, vacuum
from .packets import where
from .samples import Samples
from .scatter import Bounce, Scatterer, emitted, survival_probability
from .split import Split
from .surface import has_lobe

EMITTER, DIRECTION, LOBE, ROULETTE, ABSORPTION = range(5)
# A reflection through lobes this narrow still shows the detail of what it reflects.
MIRROR_LIKE_PDF = 50.0
FAINTEST_HAZE = 1e-4


@dataclass
class Path:
    """A camera path on its way to ``hit``."""

    bounce: Bounce
    hit: mi.PreliminaryIntersection3f
    throughput: mi.Spectrum
    eta: mi.Float
    depth: mi.UInt32
    bounces: mi.UInt32  # off smooth lobes
    widest_pdf: mi.Float  # the lowest density among those
    was_seen: mi.Bool  # whether the vertex before was seen sharply

    @staticmethod
    def start(bounce: Bounce, hit: mi.PreliminaryIntersection3f) -> Path:
        counts = mi.UInt32(0), mi.UInt32(0)
        return Path(
            bounce, hit, mi.Spectrum(1), mi.Float(1), *counts, mi.Float(dr.inf), mi.Bool(True)
        )


@dataclass
class Vertex:
    """A hit on a surface with a smooth lobe or a collision, and how the path got there."""

    si: mi.SurfaceInteraction3f
    query: Query
    active: mi.Bool
    in_medium: mi.Bool
    path: Path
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


def _cross_medium(
    split: Split, path: Path, here: Samples, crossed: mi.Bool, may_fork: mi.Bool
) -> tuple[Path, Path, mi.Bool, mi.Spectrum]:
    """The path after its flight. One that forks collides for certain, and has a twin that does not.

    Returns the path, its twin, whether it has one, and the transmittance.
    """
    ray, medium = path.bounce.ray, dr.select(crossed, vacuum(), path.bounce.medium)
    clear, reach, forks = mi.Spectrum(1), mi.Spectrum(1), mi.Bool(False)
    if split.handling.haze and not split.exact:
        clear, chance = look_through(
            split, dr.select(may_fork, medium, vacuum()), ray, path.hit, here
        )
        forks = dr.max(chance) > FAINTEST_HAZE
        reach = dr.select(forks, chance, 1)
    hit, passed = fly(split, medium, ray, path.hit, here, reach)
    passed &= ~forks | (hit.t < path.hit.t)
    twin = replace(path, throughput=path.throughput * clear)
    flown = replace(path, hit=hit, throughput=path.throughput * passed)
    return flown, twin, forks, dr.select(forks, clear, passed)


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
    """Along the line of sight, a path first takes a detour by way of each medium that scatters."""
    split = Split.of(model, strategy.exact)
    if dr.hint(hide_emitters, mode="scalar"):
        ray, hit = skip_area_emitters(scene, ray, active)
    else:
        hit = scene.ray_intersect_preliminary(ray, True, active=active)
    hazy = split.handling.haze and not strategy.exact

    path = Path.start(Bounce.along(ray, medium), hit)
    waiting = dr.copy(path)
    on_detour = mi.Bool(False)
    returned = mi.Bool(False)
    active = mi.Bool(active)
    distance = mi.Float(0)
    source = Source.none()
    crisp = mi.Spectrum(0)
    first = mi.Spectrum(0)
    later = mi.Spectrum(0)
    haze = mi.Spectrum(0)
    veil = mi.Spectrum(0)
    covered = mi.Bool(False)  # by a matte veil, which paths pass for certain
    opaque = mi.Bool(not hide_emitters and scene.environment() is not None)

    while dr.hint(active, label="camera path", exclude=[scene, model, strategy, split, samples]):
        here, unblurred, before = samples.fork(path.depth), path.bounces == 0, path.throughput
        path, twin, forked, clear = _cross_medium(split, path, here, returned, unblurred)
        opaque |= (here.line(ABSORPTION) > grey(clear)) & ~on_detour & split.handling.media
        if dr.hint(hazy, mode="scalar"):
            waiting = dr.select(forked, twin, waiting)
            on_detour |= forked
            veil += (before * (1 - clear)) & forked

        bounce, throughput, depth = path.bounce, path.throughput, path.depth
        si = interaction(split, bounce.ray, path.hit)
        smooth, inside, uncached = split.scatters(si), split.in_medium(si), split.is_uncached(si)
        query = vertex_query(split, si, smooth)
        vertex = Vertex(si, query, smooth & ~uncached, inside, path, here)
        plan = dr.select(uncached, Plan.all_traced(), strategy.plan(model, vertex))
        traces_smooth = smooth & (plan.smooth > 0)
        traces_sharp = smooth & (plan.sharp > 0)
        traces_lobe = traces_smooth | (traces_sharp & split.is_glossy(si))
        guide = render_guide(model, si, query, traces_smooth) if strategy.guided else None
        scatterer = Scatterer(si, split, guide, strategy.sharp_only, bounce.medium, uncached)
        lit = traces_lobe | (traces_sharp & split.traces_lights())
        leading = (depth == 0) & ~on_detour
        direct = scatterer.direct_light(scene, here.square(EMITTER, ordered=leading), lit)
        emission = throughput * emitted(scene, si, split, bounce)
        traced = plan.smooth * direct.smooth + plan.sharp * direct.sharp
        cached, traced = throughput * plan.cached, throughput * traced
        emission &= si.is_valid() | opaque | on_detour  # a hidden sky stays so behind a cut-out
        haze += (emission + cached + traced) & on_detour
        emission, cached, traced = emission & ~on_detour, cached & ~on_detour, traced & ~on_detour

        seen = path.widest_pdf > MIRROR_LIKE_PDF
        lights_seen = seen | (path.was_seen & ~bounce.delta)
        crisp += (emission + cached) & unblurred
        emission, scattered = emission & ~unblurred, traced + (cached & ~unblurred)
        first += (emission & lights_seen) + (scattered & seen)
        later += (emission & ~lights_seen) + (scattered & ~seen)
        in_sight = unblurred & ~on_detour
        distance += si.t & in_sight & si.is_valid()
        coated = has_lobe(si, mi.BSDFFlags.Diffuse) & has_lobe(si, mi.BSDFFlags.Glossy)
        tint = throughput * dr.select(coated, 1, query.albedo)
        source = dr.select(in_sight & lit, Source(query.normal, distance, tint), source)

        active = traces_lobe | has_lobe(si, mi.BSDFFlags.Delta)
        picks_lobe = has_lobe(si, mi.BSDFFlags.Delta) | strategy.guided
        lobe_sample = here.square(LOBE, ordered=leading & picks_lobe).x
        direction_sample = here.square(DIRECTION, ordered=leading & ~picks_lobe)
        bounce = scatterer.bounce(lobe_sample, direction_sample, active).after(bounce, split)
        opaque |= si.is_valid() & ~bounce.null & ~on_detour
        covered |= scatterer.passes_veil() & (lobe_sample >= grey(bounce.weight)) & ~on_detour
        traced = plan.smooth * bounce.weight + (plan.sharp - plan.smooth) * bounce.sharp_weight
        throughput = throughput * dr.select(bounce.delta, bounce.weight, traced)
        eta, bounces = path.eta * bounce.eta, path.bounces + dr.select(bounce.delta, 0, 1)
        widest_pdf = dr.minimum(path.widest_pdf, dr.select(bounce.delta, dr.inf, bounce.pdf))

        # Light that is trapped in a pane's edge takes many reflections to come out.
        most = dr.select((bounces == 0) | inside, 0.99, 0.95)
        spared = (depth + 1 < rr_depth) | (~bounce.delta & (plan.smooth > 1))  # by its own roulette
        survival = dr.select(spared, 1, survival_probability(throughput, eta, most))
        active &= (dr.max(throughput) > 0) & (here.line(ROULETTE) < survival)
        hit = scene.ray_intersect_preliminary(bounce.ray, False, active=active)
        path = Path(bounce, hit, throughput / survival, eta, depth + 1, bounces, widest_pdf, seen)
        if dr.hint(hazy, mode="scalar"):
            returned = on_detour & ~active
            path = dr.select(returned, waiting, path)
            on_detour, active = on_detour & active, active | returned

    layer = Layer(haze, Source(mi.Vector3f(0), distance, veil)) if hazy else None
    light = Light(crisp, first, later, opaque | covered, source, layer)
    light.drop_non_finite()
    return light
