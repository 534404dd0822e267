"""What the cache is told about a ray's hit."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query


def has_lobe(si: mi.SurfaceInteraction3f, kind: int) -> mi.Bool:
    return si.is_valid() & ((si.bsdf().flags() & int(kind)) != 0)


def describe(si: mi.SurfaceInteraction3f, active: mi.Bool) -> Query:
    bsdf, flags = si.bsdf(), mi.BSDFFlags
    diffuse = has_lobe(si, flags.Diffuse)
    matte = ~has_lobe(si, flags.Glossy | flags.DeltaReflection | flags.DeltaTransmission)
    from_behind = si.wi.z < 0

    # eval_diffuse_reflectance() means nothing for metal and glass. The weight of a central
    # sample does, and on a matte surface its direction is the normal after bump mapping.
    central, weight = bsdf.sample(
        mi.BSDFContext(), si, 0.0, mi.Point2f(0.5), active & (matte | ~diffuse)
    )
    albedo = bsdf.eval_diffuse_reflectance(si, active & diffuse)
    albedo = dr.select(dr.max(albedo) > 0, albedo, weight)
    albedo *= 1 - bsdf.eval_null_transmission(si, active & has_lobe(si, flags.Null))
    bumped = matte & (dr.max(weight) > 0) & (central.wo.z * si.wi.z > 0)
    normal = dr.select(bumped, si.to_world(central.wo), dr.mulsign(si.sh_frame.n, si.wi.z))

    black = from_behind & has_lobe(si, flags.FrontSide) & ~has_lobe(si, flags.BackSide)
    return Query(
        position=si.p,
        normal=mi.Vector3f(normal),
        direction=si.to_world(si.wi),
        back=from_behind,
        albedo=dr.clip(albedo, 0, 1) & (dr.isfinite(albedo) & ~black),
        glossy=dr.select(matte | black, 0.0, 1.0),
    )
