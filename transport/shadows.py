"""Shadow rays, which pass null BSDFs and media as those of ``volpath`` do."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where

from .context import SceneContext
from .depth import UNBOUNDED, null_is_free
from .media.collisions import medium_towards, transmittance
from .media.surroundings import MOST_CROSSINGS
from .samples import mix, to_unit
from .surface import has_lobe, only_lobes


def shadow_key(emitter_sample: mi.Point2f) -> mi.UInt32:
    """Seeds the random numbers of the shadow ray to that sample."""
    return mix(*(dr.reinterpret_array(mi.UInt32, number) for number in emitter_sample))


def crossing_sample(key: mi.UInt32, crossings: mi.Int32) -> mi.Float:
    """The lobe sample of a shadow ray at the surface after so many ``crossings``."""
    return to_unit(mix(~key, mi.UInt32(crossings)))


@dr.syntax
def visibility(
    context: SceneContext,
    start: mi.SurfaceInteraction3f,
    medium: mi.MediumPtr,
    target: mi.Point3f,
    key: mi.UInt32,
    active: mi.Bool,
    bounces_left: mi.Int32 | int = UNBOUNDED,
) -> mi.Spectrum:
    """The transmittance from ``start``, which was reached through ``medium``, to ``target``.

    It is zero if passing the surfaces between them would take more than ``bounces_left``.
    """
    ray = start.spawn_ray_to(target)
    medium = medium_towards(context, start, ray.d, medium)
    if dr.hint(not context.features.transparent_shadows, mode="scalar"):
        return _past_opaque_surfaces(context, medium, ray, key, active)

    passed = mi.Spectrum(1) & active  # the transmittance so far
    crossings = mi.Int32(0)
    active = mi.Bool(active)

    while dr.hint(active, label="shadow ray", exclude=[context, target, key]):
        sample = crossing_sample(key, crossings)
        hit = context.scene.ray_intersect_preliminary(ray, False)
        through, next_ray, next_medium = _cross(context, ray, hit, medium, target, sample)
        through &= (crossings < bounces_left) | null_is_free(context)
        passed *= dr.select(hit.is_valid(), through, 1)
        length = dr.minimum(hit.t, ray.maxt) & (dr.max(passed) > 0)
        passed *= transmittance(context, medium, ray, length, mix(key, mi.UInt32(crossings)))
        ray = next_ray
        medium = next_medium
        crossings += 1
        active = hit.is_valid() & (dr.max(passed) > 0) & (crossings < MOST_CROSSINGS)
    return passed


def _cross(
    context: SceneContext,
    ray: mi.Ray3f,
    hit: mi.PreliminaryIntersection3f,
    medium: mi.MediumPtr,
    target: mi.Point3f,
    sample: mi.Float,
) -> tuple[mi.Spectrum, mi.Ray3f, mi.MediumPtr]:
    """What a surface lets through, and the ray and medium behind it."""
    # Most hits are opaque, and need no surface record. That of an instance has no shape to ask.
    may_pass = mi.has_flag(hit.shape.bsdf().flags(), mi.BSDFFlags.Null) | (hit.instance != None)  # noqa: E711
    may_pass &= hit.is_valid()

    def cross() -> tuple[mi.Spectrum, mi.Ray3f, mi.MediumPtr]:
        si = context.surface(ray, hit, may_pass)
        through = null_transmission(context, si, sample, has_lobe(si, mi.BSDFFlags.Null))
        return through, si.spawn_ray_to(target), medium_towards(context, si, ray.d, medium)

    return where(may_pass, cross, (mi.Spectrum(0), ray, medium))


def null_transmission(
    context: SceneContext, si: mi.SurfaceInteraction3f, sample: mi.Float, active: mi.Bool
) -> mi.Spectrum:
    if not context.features.sampled_shadows:
        return si.bsdf().eval_null_transmission(si, active)
    null = mi.BSDFFlags.Null
    drawn, weight = si.bsdf().sample(only_lobes(null), si, sample, mi.Point2f(0.5), active)
    return weight & (active & mi.has_flag(drawn.sampled_type, null))


def _past_opaque_surfaces(
    context: SceneContext, medium: mi.MediumPtr, ray: mi.Ray3f, key: mi.UInt32, active: mi.Bool
) -> mi.Spectrum:
    seen = active & ~context.scene.ray_test(ray, False, active)
    if not context.features.media:
        return mi.Spectrum(1) & seen
    return where(seen, lambda: transmittance(context, medium, ray, ray.maxt, key), mi.Spectrum(0))
