"""Phase functions, with the interface of a BSDF."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from .tracking import medium_point


def phase_value(
    medium: mi.MediumPtr, si: mi.SurfaceInteraction3f, outgoing: mi.Vector3f, active: mi.Bool
) -> tuple[mi.Spectrum, mi.Float]:
    """As ``BSDF.eval_pdf``."""
    point = medium_point(si.p, si.wi, si.wavelengths, medium)
    return medium.phase_function().eval_pdf(mi.PhaseFunctionContext(None), point, outgoing, active)


def phase_sample(
    medium: mi.MediumPtr,
    si: mi.SurfaceInteraction3f,
    lobe_sample: mi.Float,
    direction_sample: mi.Point2f,
    active: mi.Bool,
) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
    """As ``BSDF.sample``."""
    point = medium_point(si.p, si.wi, si.wavelengths, medium)
    sample = dr.zeros(mi.BSDFSample3f)
    sample.wo, weight, sample.pdf = medium.phase_function().sample(
        mi.PhaseFunctionContext(None), point, lobe_sample, direction_sample, active
    )
    return sample, weight
