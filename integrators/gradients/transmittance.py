"""Derivatives of what cut-outs and thin glass let through: to a lamp, and to the alpha channel."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import MOST_CROSSINGS

from .lobes import propagate, relative


def _behind(si: mi.SurfaceInteraction3f, ray: mi.Ray3f) -> mi.Ray3f:
    rest = si.spawn_ray(ray.d)
    rest.maxt = ray.maxt - si.t
    return rest


@dr.syntax
def differentiate_passage(
    context: SceneContext, ray: mi.Ray3f, light: mi.Spectrum, adjoint: mi.Spectrum | None
) -> mi.Spectrum:
    """``propagate`` for ``light``, which is in proportion to the transmittance along ``ray``."""
    ray = mi.Ray3f(ray)
    active = dr.max(dr.abs(light)) > 0
    crossings = mi.UInt32(0)
    derivative = mi.Spectrum(0)

    while dr.hint(active, label="transmittance derivative", exclude=[context, light, adjoint]):
        si = context.scene.ray_intersect(ray)
        crossings += 1
        active = si.is_valid() & (crossings < MOST_CROSSINGS)
        with dr.resume_grad():
            passed = si.bsdf().eval_null_transmission(si, active)
            derivative += propagate((light * relative(passed)) & active, adjoint)
        ray = _behind(si, ray)
    return derivative


@dr.syntax
def _transmittance(context: SceneContext, ray: mi.Ray3f) -> mi.Spectrum:
    ray = mi.Ray3f(ray)
    active = mi.Bool(True)
    crossings = mi.UInt32(0)
    passed = mi.Spectrum(1)

    while dr.hint(active, label="transmittance", exclude=[context]):
        si = context.scene.ray_intersect(ray)
        crossings += 1
        passed *= dr.select(si.is_valid(), si.bsdf().eval_null_transmission(si), 1)
        active = si.is_valid() & (dr.max(passed) > 0) & (crossings < MOST_CROSSINGS)
        ray = _behind(si, ray)
    return passed


def differentiate_alpha(
    context: SceneContext, ray: mi.Ray3f, adjoint: mi.Spectrum | None
) -> mi.Spectrum:
    """``propagate`` for the alpha of a camera ray, which is 1 less its transmittance."""
    return differentiate_passage(
        context, ray, -mi.Spectrum(grey(_transmittance(context, ray))), adjoint
    )
