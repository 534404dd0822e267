"""What the cache is told about a ray's hit."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.field import Query

FAINT_PDF = 0.004  # that of a diffuse lobe with 2% of the samples
POLISHED_PDF = 25.0  # a microfacet lobe's peak at an alpha of 0.056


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
        facing=mi.Vector3f(dr.mulsign(si.n, dr.dot(si.n, si.to_world(si.wi)))),
    )


def is_bare(bsdf: mi.BSDF | mi.BSDFPtr, si: mi.SurfaceInteraction3f, active: mi.Bool) -> mi.Bool:
    """Whether a surface is rough glass or polished metal, with no matte layer.

    It is judged from straight above, so that light paths and camera paths agree.
    """

    def has(kind: int) -> mi.Bool:
        return mi.Bool((bsdf.flags() & int(kind)) != 0) & active

    above, context = mi.SurfaceInteraction3f(si), mi.BSDFContext()
    above.wi = mi.Vector3f(0, 0, 1)
    glossy, glass = has(mi.BSDFFlags.Glossy), has(mi.BSDFFlags.GlossyTransmission)
    # Flags cannot tell: ``principled`` declares a diffuse lobe even as clear glass.
    layered = glossy & has(mi.BSDFFlags.Diffuse)
    matte = layered & (bsdf.pdf(context, above, mi.Vector3f(0.8, 0, 0.6), layered) > FAINT_PDF)
    metal = glossy & ~matte & ~glass
    return (glass & ~matte) | (metal & (bsdf.pdf(context, above, above.wi, metal) > POLISHED_PDF))
