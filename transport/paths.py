"""Camera paths that mix tracing with reading the cache."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.model import Model
from .samples import Samples
from .scatter import Bounce, emitted, sample_bounce, sample_direct_light, survival_probability
from .surface import describe, has_lobe

LOBE, ROULETTE = range(2, 4)


@dataclass
class Vertex:
    """A hit on a surface with a smooth lobe, and how the path got there."""

    si: mi.SurfaceInteraction3f
    active: mi.Bool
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


@dataclass(frozen=True)
class Strategy:
    """How paths use a cache. Emission and delta lobes are always traced."""

    plan: Callable[[Model, Vertex], Plan]
    guided: bool = False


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


@dr.syntax
def trace(
    scene: mi.Scene,
    model: Model,
    strategy: Strategy,
    ray: mi.Ray3f,
    samples: Samples,
    active: mi.Bool,
    hide_emitters: bool = False,
    rr_depth: int = 5,
) -> tuple[mi.Spectrum, mi.Bool]:
    """The radiance along ``ray``, and whether the ray counts towards the alpha channel."""
    split = model.architecture
    if dr.hint(hide_emitters, mode="scalar"):
        ray, hit = skip_area_emitters(scene, ray, active)
    else:
        hit = scene.ray_intersect_preliminary(ray, True, active=active)

    bounce = Bounce.along(ray)
    active = mi.Bool(active)
    depth = mi.UInt32(0)
    bounces = mi.UInt32(0)
    widest_pdf = mi.Float(dr.inf)
    throughput = mi.Spectrum(1)
    eta = mi.Float(1)
    radiance = mi.Spectrum(0)
    opaque = mi.Bool(not hide_emitters and scene.environment() is not None)

    while dr.hint(active, label="camera path", exclude=[scene, model, strategy, split, samples]):
        si = hit.compute_surface_interaction(bounce.ray)
        radiance += throughput * emitted(scene, si, split, bounce)
        here = samples.fork(depth)

        smooth = has_lobe(si, mi.BSDFFlags.Smooth)
        plan = strategy.plan(model, Vertex(si, smooth, bounces, widest_pdf, throughput, here))
        traces_smooth = smooth & (plan.smooth > 0)
        traces_sharp = smooth & (plan.sharp > 0)
        traces_lobe = traces_smooth | (traces_sharp & has_lobe(si, mi.BSDFFlags.Glossy))
        guide = model.guide(describe(si, smooth), traces_smooth) if strategy.guided else None
        lit = traces_lobe | (traces_sharp & (split.sharp_light_pdf < 1e30))
        direct = sample_direct_light(scene, si, split, guide, here, lit, traces_smooth)
        radiance += throughput * (
            plan.cached + plan.smooth * direct.smooth + plan.sharp * direct.sharp
        )

        active = traces_lobe | has_lobe(si, mi.BSDFFlags.Delta)
        lobe_sample = dr.select(depth == 0, here.ordered(LOBE), here.line(LOBE))
        bounce = sample_bounce(si, split, guide, lobe_sample, here, active)
        opaque |= si.is_valid() & ~bounce.null
        traced_share = dr.lerp(plan.smooth, plan.sharp, bounce.sharp_share)
        throughput *= bounce.weight * dr.select(bounce.delta, 1, traced_share)
        eta *= bounce.eta
        depth += 1
        bounces += dr.select(bounce.delta, 0, 1)
        widest_pdf = dr.select(bounce.delta, widest_pdf, dr.minimum(widest_pdf, bounce.pdf))

        survival = dr.select(depth < rr_depth, 1, survival_probability(throughput, eta))
        active &= (dr.max(throughput) > 0) & (here.line(ROULETTE) < survival)
        throughput /= survival
        hit = scene.ray_intersect_preliminary(bounce.ray, False, active=active)

    return radiance & (opaque & dr.all(dr.isfinite(radiance))), opaque
