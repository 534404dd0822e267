"""The path tracer that renders from the cache. A mode says where it reads, and where it traces."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.bounce import (
    GLASS_LIMIT,
    MEDIUM_LIMIT,
    MOST_BOUNCES,
    SURFACE_LIMIT,
    emitted,
    survival_probability,
)
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import MOST_CROSSINGS
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Scatterer, render_guide
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.surface import has_lobe

from .modes import Mode, Plan
from .vertex import Contributions, Event, Path, Vertex

MOST_EXACT_LAMPS = 4  # with more, a shadow ray to each takes too long


@dataclass(frozen=True)
class PathSettings:
    """The properties of the integrator on which a camera path depends."""

    mode: Mode
    hide_emitters: bool = False
    rr_depth: int = 5


@dr.syntax
def first_hit(
    context: SceneContext, ray: mi.Ray3f, active: mi.Bool, hide_emitters: bool
) -> tuple[mi.Ray3f, mi.PreliminaryIntersection3f]:
    """What a camera ray finds, and the ray that starts behind any hidden area emitters."""
    if dr.hint(not hide_emitters, mode="scalar"):
        return ray, context.scene.ray_intersect_preliminary(ray, True, active=active)
    ray = mi.Ray3f(ray)
    active = mi.Bool(active)
    hit = dr.zeros(mi.PreliminaryIntersection3f)
    crossings = mi.UInt32(0)
    while dr.hint(active, label="hidden emitters", exclude=[context]):
        crossings += 1
        hit = context.scene.ray_intersect_preliminary(ray, True)
        si = context.surface(ray, hit)
        active = si.is_valid() & si.shape.is_emitter() & (crossings < MOST_CROSSINGS)
        ray[active] = si.spawn_ray(ray.d)
    return ray, hit


def exact_lamps(context: SceneContext) -> list[mi.Emitter]:
    """Point-like emitters that each get a shadow ray, so that their light needs no filter."""
    lamps = [each for each in context.scene.emitters() if each.flags() & mi.EmitterFlags.Delta]
    lamps = [each for each in lamps if each.sampling_weight() > 0]  # ``path`` finds no others
    if not context.architecture.traces_lights() or len(lamps) > MOST_EXACT_LAMPS:
        return []
    return lamps


def trace(
    context: SceneContext, solution: Solution, settings: PathSettings, path: Path, samples: Samples
) -> Event:
    """One bounce of a path tracer, which takes from the cache what the mode's plan says.

    The vertex ahead of ``path`` sends E + C + a D_smooth + b D_sharp towards the camera. E is its
    emission, C the plan's cached light, D the light of an emitter sample, and a and b are the
    plan's weights of the two parts. The BSDF sample that continues the path has those weights too.

    Args:
        context: The scene.
        solution: Its cached light.
        settings: The mode, above all.
        path: The path so far, with its next hit.
        samples: The random numbers of this vertex.
    """
    mode = settings.mode
    vertex = Vertex.ahead_of(context, path, samples)
    si = vertex.si
    is_first = (path.depth == 0) & ~path.in_scattering

    # -------------------------- What to read, what to trace -------------------------
    plan = dr.select(vertex.uncached, Plan.all_traced(), mode.plan(solution, vertex))
    traces_smooth = vertex.scatters & (plan.smooth > 0)
    traces_sharp = vertex.scatters & (plan.sharp > 0)
    guide = render_guide(solution, si, vertex.query, traces_smooth) if mode.guided else None
    scatterer = Scatterer(
        context=context,
        si=si,
        guide=guide,
        sharp_only=mode.sharp_only,
        medium=path.bounce.medium,
        uncached=vertex.uncached,
        bounces_left=path.bounces_left,
        with_transmission=True,
    )
    traces_lobe = traces_smooth | (traces_sharp & scatterer.glossy)
    samples_emitters = traces_lobe | (traces_sharp & context.architecture.traces_lights())

    # -------------------------------- Emitter sampling ------------------------------
    lamps = exact_lamps(context) if mode.filtered else []
    takes_each_lamp = samples_emitters & path.in_sight() & ~scatterer.in_medium & bool(lamps)
    emitter_sample = samples.square(Dimension.EMITTER, ordered=is_first)
    direct = scatterer.direct_light(emitter_sample, samples_emitters, takes_each_lamp)
    light = Contributions(
        emitted=emitted(context, si, path.bounce),
        network=plan.network,
        caustic=plan.caustic,
        direct=plan.smooth * direct.smooth + plan.sharp * direct.sharp,
        exact=scatterer.delta_light(lamps, samples.lane_key(), takes_each_lamp),
    )

    # --------------------------------- BSDF sampling --------------------------------
    has_delta = has_lobe(si, mi.BSDFFlags.Delta)
    continues = traces_lobe | has_delta
    lobe_sample = samples.square(Dimension.LOBE, ordered=is_first & has_delta).x
    direction_sample = samples.square(Dimension.DIRECTION, ordered=is_first & ~has_delta)
    bounce = scatterer.bounce(lobe_sample, direction_sample, continues)
    bounce = bounce.after(path.bounce, context)

    return Event(
        vertex=vertex,
        light=light,
        samples_emitters=samples_emitters,
        traces_sharp=plan.sharp > 0,
        had_roulette=plan.has_own_roulette() & ~bounce.delta,
        null_for_certain=scatterer.only_null_lobe(),
        lobe_sample=lobe_sample,
        onward=path.extended(context, bounce, plan.weight(bounce)),
        continues=continues,
    )


def advance(context: SceneContext, settings: PathSettings, event: Event, path: Path) -> mi.Bool:
    """Russian roulette for the ``path`` that leaves ``event``. Survivors get their next hit."""
    limit = dr.select(path.rough_bounces == 0, GLASS_LIMIT, SURFACE_LIMIT)
    limit = dr.select(event.vertex.query.in_medium, MEDIUM_LIMIT, limit)
    applies = (path.depth >= settings.rr_depth) & ~event.had_roulette
    survival = survival_probability(path.throughput, path.eta, applies, limit)

    active = event.continues & (dr.max(path.throughput) > 0) & (path.depth < MOST_BOUNCES)
    active &= path.bounces_left >= 0
    active &= event.vertex.samples.line(Dimension.ROULETTE) < survival
    path.throughput /= survival
    path.hit = context.scene.ray_intersect_preliminary(path.bounce.ray, False, active=active)
    return active
