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
    key = mi.UInt32(key)
    crossings = mi.Int32(0)
    active = mi.Bool(active)

    while dr.hint(active, label="shadow ray", exclude=[context, target]):
        hit = context.scene.ray_intersect_preliminary(ray, False)
        through, next_ray, next_medium = _cross(context, ray, hit, medium, target, mix(key, 3))
        through &= (crossings < bounces_left) | null_is_free(context)
        passed *= dr.select(hit.is_valid(), through, 1)
        length = dr.minimum(hit.t, ray.maxt) & (dr.max(passed) > 0)
        passed *= transmittance(context, medium, ray, length, key)
        ray = next_ray
        medium = next_medium
        key = mix(key, 2)
        crossings += 1
        active = hit.is_valid() & (dr.max(passed) > 0) & (crossings < MOST_CROSSINGS)
    return passed


def _cross(
    context: SceneContext,
    ray: mi.Ray3f,
    hit: mi.PreliminaryIntersection3f,
    medium: mi.MediumPtr,
    target: mi.Point3f,
    key: mi.UInt32,
) -> tuple[mi.Spectrum, mi.Ray3f, mi.MediumPtr]:
    """What a surface lets through, and the ray and medium behind it."""
    # Most hits are opaque, and need no surface record. That of an instance has no shape to ask.
    may_pass = mi.has_flag(hit.shape.bsdf().flags(), mi.BSDFFlags.Null) | (hit.instance != None)  # noqa: E711
    may_pass &= hit.is_valid()

    def cross() -> tuple[mi.Spectrum, mi.Ray3f, mi.MediumPtr]:
        si = context.surface(ray, hit, may_pass)
        through = _null_transmission(context, si, key, has_lobe(si, mi.BSDFFlags.Null))
        return through, si.spawn_ray_to(target), medium_towards(context, si, ray.d, medium)

    return where(may_pass, cross, (mi.Spectrum(0), ray, medium))


def _null_transmission(
    context: SceneContext, si: mi.SurfaceInteraction3f, key: mi.UInt32, active: mi.Bool
) -> mi.Spectrum:
    if not context.features.sampled_shadows:
        return si.bsdf().eval_null_transmission(si, active)
    null = mi.BSDFFlags.Null
    sample, weight = si.bsdf().sample(only_lobes(null), si, to_unit(key), mi.Point2f(0.5), active)
    return weight & (active & mi.has_flag(sample.sampled_type, null))


def _past_opaque_surfaces(
    context: SceneContext, medium: mi.MediumPtr, ray: mi.Ray3f, key: mi.UInt32, active: mi.Bool
) -> mi.Spectrum:
    seen = active & ~context.scene.ray_test(ray, False, active)
    if not context.features.media:
        return mi.Spectrum(1) & seen
    return where(seen, lambda: transmittance(context, medium, ray, ray.maxt, key), mi.Spectrum(0))
