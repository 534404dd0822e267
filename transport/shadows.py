"""How much of an emitter's light reaches a point in a straight line."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from .media import attenuation, medium_towards
from .packets import where
from .samples import mix, to_unit
from .split import Split
from .surface import has_lobe


@dr.syntax
def transmittance(
    scene: mi.Scene,
    split: Split,
    start: mi.SurfaceInteraction3f,
    medium: mi.MediumPtr,
    target: mi.Point3f,
    key: mi.UInt32,
    active: mi.Bool,
) -> mi.Spectrum:
    """From ``start``, which was reached through ``medium``, to ``target``."""
    ray = start.spawn_ray_to(target)
    medium = medium_towards(split, start, ray.d, medium)
    if dr.hint(not split.handling.clear_shadows, mode="scalar"):
        return _unless_blocked(scene, split, medium, ray, key, active)

    passed, active, key = mi.Spectrum(1) & active, mi.Bool(active), mi.UInt32(key)
    while dr.hint(active, label="shadow ray", exclude=[scene, split, target]):
        si = scene.ray_intersect(ray)
        clear = has_lobe(si, mi.BSDFFlags.Null)
        passed *= dr.select(si.is_valid(), _straight_through(split, si, mix(key, 3), clear), 1)
        length = dr.minimum(si.t, ray.maxt) & (dr.max(passed) > 0)
        passed *= attenuation(split, medium, ray, length, key)
        medium, key = medium_towards(split, si, ray.d, medium), mix(key, 2)
        ray, active = si.spawn_ray_to(target), clear & (dr.max(passed) > 0)
    return passed


def _straight_through(
    split: Split, si: mi.SurfaceInteraction3f, key: mi.UInt32, active: mi.Bool
) -> mi.Spectrum:
    if not split.handling.sampled_shadows:
        return si.bsdf().eval_null_transmission(si, active)
    context = mi.BSDFContext()
    context.type_mask = int(mi.BSDFFlags.Null)
    sample, weight = si.bsdf().sample(context, si, to_unit(key), mi.Point2f(0.5), active)
    return weight & (active & mi.has_flag(sample.sampled_type, mi.BSDFFlags.Null))


def _unless_blocked(
    scene: mi.Scene,
    split: Split,
    medium: mi.MediumPtr,
    ray: mi.Ray3f,
    key: mi.UInt32,
    active: mi.Bool,
) -> mi.Spectrum:
    visible = active & ~scene.ray_test(ray, False, active)
    if not split.handling.media:
        return mi.Spectrum(1) & visible
    return where(visible, lambda: attenuation(split, medium, ray, ray.maxt, key), mi.Spectrum(0))
