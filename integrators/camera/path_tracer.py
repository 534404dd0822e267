"""The path tracer that renders from the cache. A mode says where it reads, and where it traces."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where
from neural_radiosity.nn.field import Query
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import MOST_CROSSINGS, interaction
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import (
    GLASS_LIMIT,
    MEDIUM_LIMIT,
    MOST_BOUNCES,
    SURFACE_LIMIT,
    Bounce,
    Scatterer,
    emitted,
    render_guide,
    survival_probability,
)
from neural_radiosity.transport.sharp_part import is_scattering, is_uncached, query_at
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.surface import has_lobe

from .branches import Branches, has_glass
from .layers import Contributions, Layers, LayerSums
from .lookups import Lookup, LookupReservoir
from .modes import Mode, Plan
from .vertex import Path, Vertex

MOST_EXACT_LAMPS = 4  # with more, a shadow ray to each takes too long


@dr.syntax
def first_hit(
    scene: mi.Scene, ray: mi.Ray3f, active: mi.Bool, hide_emitters: bool
) -> tuple[mi.Ray3f, mi.PreliminaryIntersection3f]:
    """What a camera ray finds, and the ray that starts behind any hidden area emitters."""
    if dr.hint(not hide_emitters, mode="scalar"):
        return ray, scene.ray_intersect_preliminary(ray, True, active=active)
    ray, active, hit = mi.Ray3f(ray), mi.Bool(active), dr.zeros(mi.PreliminaryIntersection3f)
    crossings = mi.UInt32(0)
    while dr.hint(active, label="hidden emitters", exclude=[scene]):
        crossings += 1
        hit = scene.ray_intersect_preliminary(ray, True)
        si = hit.compute_surface_interaction(ray)
        active = si.is_valid() & si.shape.is_emitter() & (crossings < MOST_CROSSINGS)
        ray[active] = si.spawn_ray(ray.d)
    return ray, hit


def exact_lamps(context: SceneContext) -> list[mi.Emitter]:
    """Point-like emitters that each get a shadow ray, so that their light needs no filter."""
    lamps = [each for each in context.scene.emitters() if each.flags() & mi.EmitterFlags.Delta]
    lamps = [each for each in lamps if each.sampling_weight() > 0]  # ``path`` finds no others
    return lamps * (context.architecture.traces_lights() and len(lamps) <= MOST_EXACT_LAMPS)


def vertex_query(context: SceneContext, si: mi.SurfaceInteraction3f, active: mi.Bool) -> Query:
    return where(active, lambda: query_at(context, si, active), Query.nowhere(context.own_field))


@dr.syntax
def trace(
    context: SceneContext,
    solution: Solution,
    mode: Mode,
    ray: mi.Ray3f,
    medium: mi.MediumPtr,
    samples: Samples,
    active: mi.Bool,
    hide_emitters: bool = False,
    rr_depth: int = 5,
) -> Layers:
    """The radiance along ``ray``: at each vertex, E + the plan's cached part + its traced parts."""
    scene, fog = context.scene, context.features.scattering_media
    glass, lamps = mode.filtered and has_glass(scene), exact_lamps(context) * mode.filtered
    ray, hit = first_hit(scene, ray, active, hide_emitters)

    path, active = Path.start(Bounce.along(ray, medium), hit), mi.Bool(active)
    branches, lookups = Branches.start(path), LookupReservoir.empty()
    output = LayerSums.start(not hide_emitters and scene.environment() is not None, fog)
    visited = mi.UInt32(0)

    while dr.hint(
        active, label="camera path", exclude=[context, scene, solution, mode, samples, lamps]
    ):
        # ------------------------------- Next vertex ------------------------------
        here = samples.fork(path.depth)
        path = branches.cross(context, path, here, output)
        si = interaction(context, path.bounce.ray, path.hit)
        scatters, uncached = is_scattering(context, si), is_uncached(context, si)
        vertex = Vertex(si, vertex_query(context, si, scatters), scatters & ~uncached, path, here)

        # ------------------------ What to read, what to trace ---------------------
        plan = dr.select(uncached, Plan.all_traced(), mode.plan(solution, vertex))
        traces_smooth, traces_sharp = scatters & (plan.smooth > 0), scatters & (plan.sharp > 0)
        guide = render_guide(solution, si, vertex.query, traces_smooth) if mode.guided else None
        scatterer = Scatterer(context, si, guide, mode.sharp_only, path.bounce.medium, uncached)
        traces_lobe = traces_smooth | (traces_sharp & scatterer.glossy)
        lit = traces_lobe | (traces_sharp & context.architecture.traces_lights())

        # ------------------------ Emission and emitter sampling -------------------
        first = (path.depth == 0) & ~branches.colliding
        exact = lit & (path.bounces == 0) & ~branches.colliding & ~scatterer.in_medium & bool(lamps)
        direct = scatterer.direct_light(here.square(Dimension.EMITTER, ordered=first), lit, exact)
        traced = plan.smooth * direct.smooth + plan.sharp * direct.sharp
        emission, hard = (
            emitted(context, si, path.bounce),
            scatterer.delta_light(lamps, here.lane_key(), exact),
        )
        light = Contributions(emission, plan.network, plan.caustic, traced, hard)
        output.add(vertex, light, lit, branches.aside, branches.colliding)
        if dr.hint(mode.filtered, mode="scalar"):
            place = path.bounce.ray, path.hit, path.bounce.medium
            lookup = Lookup(*place, path.throughput, plan.network, plan.sharp > 0)
            read = LookupReservoir.of(lookup, vertex.query, solution.unit, vertex.cached)
            lookups = lookups.merged(read, samples.fork(visited).line(Dimension.LOOKUP))
            visited += 1  # branches share depths, and must not share this number

        # ------------------------------- BSDF sampling ----------------------------
        has_delta = has_lobe(si, mi.BSDFFlags.Delta)
        active, picks_lobe = traces_lobe | has_delta, has_delta | mode.guided
        lobe = here.square(Dimension.LOBE, ordered=first & picks_lobe).x
        direction = here.square(Dimension.DIRECTION, ordered=first & ~picks_lobe)
        bounce = scatterer.bounce(lobe, direction, active).after(path.bounce, context)
        output.add_surface_alpha(scatterer, bounce, lobe, ~branches.aside)
        sampled = path.extended(bounce, plan.weight(bounce))
        path = branches.split_at_glass(context, si, path, sampled) if glass else sampled

        # ------------------------------ Russian roulette --------------------------
        limit = dr.select(path.bounces == 0, GLASS_LIMIT, SURFACE_LIMIT)
        limit = dr.select(scatterer.in_medium, MEDIUM_LIMIT, limit)
        applies = (path.depth >= rr_depth) & (bounce.delta | ~plan.has_own_roulette())
        survival = survival_probability(path.throughput, path.eta, applies, limit)
        active &= (dr.max(path.throughput) > 0) & (here.line(Dimension.ROULETTE) < survival)
        active &= path.depth < MOST_BOUNCES
        path.throughput /= survival
        path.hit = scene.ray_intersect_preliminary(path.bounce.ray, False, active=active)
        if dr.hint(fog or glass, mode="scalar"):
            path, active = branches.resume(path, active)

    return replace(output.finish(), lookups=lookups if mode.filtered else None)
