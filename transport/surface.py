"""Questions to a surface's BSDF: its lobes, and what the networks are told about it."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import masked
from neural_radiosity.nn.field import Query

FAINT_PDF = 0.004  # the density of a diffuse lobe that gets 2% of the samples
POLISHED_PDF = 25.0  # a microfacet lobe's peak density at an alpha of 0.056
# a direction in which a narrow lobe has no density
OBLIQUE_SINE = 0.8
OBLIQUE_COSINE = 0.6


def has_lobe(si: mi.SurfaceInteraction3f, kind: int) -> mi.Bool:
    return si.is_valid() & ((si.bsdf().flags() & int(kind)) != 0)


def only_lobes(kind: int) -> mi.BSDFContext:
    lobes = mi.BSDFContext()
    lobes.type_mask = int(kind)
    return lobes


def all_but_diffuse() -> mi.BSDFContext:
    return only_lobes(int(mi.BSDFFlags.All) & ~int(mi.BSDFFlags.Diffuse))


def describe(si: mi.SurfaceInteraction3f, active: mi.Bool) -> Query:
    bsdf = si.bsdf()
    flags = mi.BSDFFlags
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
        albedo=masked(dr.clip(albedo, 0, 1), dr.isfinite(albedo) & ~black),
        glossy=dr.select(matte | black, 0.0, 1.0),
        geometric_normal=mi.Vector3f(dr.mulsign(si.n, dr.dot(si.n, si.to_world(si.wi)))),
        in_medium=mi.Bool(False),
        wavelengths=si.wavelengths,
    )


def diffuse_share(si: mi.SurfaceInteraction3f) -> mi.Float:
    """The share of the BSDF's samples that is diffuse, by its density far from the mirror peak.

    Flags cannot tell: ``principled`` declares a diffuse lobe even as clear glass.
    """
    diffuse = has_lobe(si, mi.BSDFFlags.Diffuse)
    mixed = diffuse & has_lobe(si, mi.BSDFFlags.Glossy | mi.BSDFFlags.Delta)
    back = OBLIQUE_SINE * dr.normalize(mi.Vector2f(si.wi.x + 1e-6, si.wi.y))
    outgoing = mi.Vector3f(back.x, back.y, dr.mulsign(OBLIQUE_COSINE, si.wi.z))
    share = si.bsdf().pdf(mi.BSDFContext(), si, outgoing, mixed) * dr.pi / OBLIQUE_COSINE
    return dr.select(mixed, dr.minimum(share, 1), dr.select(diffuse, 1.0, 0.0))


def is_nearly_specular(
    bsdf: mi.BSDF | mi.BSDFPtr, si: mi.SurfaceInteraction3f, active: mi.Bool
) -> mi.Bool:
    """Whether a surface is rough glass or polished metal, with no diffuse layer.

    It is judged at normal incidence, so that light paths and camera paths agree.
    """

    def has(kind: int) -> mi.Bool:
        return mi.Bool((bsdf.flags() & int(kind)) != 0) & active

    above = mi.SurfaceInteraction3f(si)
    lobes = mi.BSDFContext()
    above.wi = mi.Vector3f(0, 0, 1)
    oblique = mi.Vector3f(OBLIQUE_SINE, 0, OBLIQUE_COSINE)
    glossy = has(mi.BSDFFlags.Glossy)
    glass = has(mi.BSDFFlags.GlossyTransmission)
    layered = glossy & has(mi.BSDFFlags.Diffuse)
    matte = layered & (bsdf.pdf(lobes, above, oblique, layered) > FAINT_PDF)
    metal = glossy & ~matte & ~glass
    return (glass & ~matte) | (metal & (bsdf.pdf(lobes, above, above.wi, metal) > POLISHED_PDF))
