"""Shadow rays, which pass null BSDFs and media as those of ``volpath`` do."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import where

from .context import SceneContext
from .media import MOST_CROSSINGS, medium_towards, transmittance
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
) -> mi.Spectrum:
    """The transmittance from ``start``, which was reached through ``medium``, to ``target``."""
    ray = start.spawn_ray_to(target)
    medium = medium_towards(context, start, ray.d, medium)
    if dr.hint(not context.features.transparent_shadows, mode="scalar"):
        return _past_opaque_surfaces(context, medium, ray, key, active)

    passed, active, key = mi.Spectrum(1) & active, mi.Bool(active), mi.UInt32(key)
    crossings = mi.UInt32(0)
    while dr.hint(active, label="shadow ray", exclude=[context, target]):
        si = context.scene.ray_intersect(ray)
        null = has_lobe(si, mi.BSDFFlags.Null)
        passed *= dr.select(si.is_valid(), _null_transmission(context, si, mix(key, 3), null), 1)
        length = dr.minimum(si.t, ray.maxt) & (dr.max(passed) > 0)
        passed *= transmittance(context, medium, ray, length, key)
        medium, key = medium_towards(context, si, ray.d, medium), mix(key, 2)
        ray, active = si.spawn_ray_to(target), null & (dr.max(passed) > 0)
        crossings += 1
        active &= crossings < MOST_CROSSINGS
    return passed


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
