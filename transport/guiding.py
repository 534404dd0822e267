"""Decides how far a bounce trusts the learned guide rather than the BSDF."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.mixture import Mixture

from .surface import has_lobe


@dataclass
class Guide:
    mixture: Mixture
    share: mi.Float  # of the bounces that follow it


def diffuse_share(si: mi.SurfaceInteraction3f) -> mi.Float:
    """How much of the BSDF's sampling is diffuse, judged far from the mirror direction.

    Flags cannot tell: ``principled`` declares a diffuse lobe even as clear glass.
    """
    diffuse = has_lobe(si, mi.BSDFFlags.Diffuse)
    mixed = diffuse & has_lobe(si, mi.BSDFFlags.Glossy | mi.BSDFFlags.Delta)
    back = dr.normalize(mi.Vector2f(si.wi.x + 1e-6, si.wi.y))
    outgoing = mi.Vector3f(0.8 * back.x, 0.8 * back.y, dr.mulsign(0.6, si.wi.z))
    pdf = si.bsdf().pdf(mi.BSDFContext(), si, outgoing, mixed)
    return dr.select(mixed, dr.minimum(pdf * dr.pi / 0.6, 1), dr.select(diffuse, 1.0, 0.0))


def guided_share(si: mi.SurfaceInteraction3f, diffuseness: mi.Float, most: float) -> mi.Float:
    """The guide does not know the viewing direction, on which metal and glass depend entirely.

    A cut-out is never guided, so that a ray passes it with the probability that alpha needs.
    """
    return dr.select(has_lobe(si, mi.BSDFFlags.Null), 0, most * diffuseness)
