"""Derivatives of what cut-outs and thin glass let through: to a lamp, and to the alpha channel."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import grey
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import MOST_CROSSINGS
from neural_radiosity.transport.shadows import crossing_sample, null_transmission

from .lobes import AttachedObjects, null_weight, propagate, relative


def _behind(si: mi.SurfaceInteraction3f, ray: mi.Ray3f) -> mi.Ray3f:
    rest = si.spawn_ray(ray.d)
    rest.maxt = ray.maxt - si.t
    return rest


@dr.syntax
def differentiate_passage(
    context: SceneContext,
    attached: AttachedObjects,
    ray: mi.Ray3f,
    key: mi.UInt32,
    light: mi.Spectrum,
    adjoint: mi.Spectrum | None,
) -> mi.Spectrum:
    """``propagate`` for ``light``, which is in proportion to the transmittance along ``ray``.

    It replays the random numbers of the shadow ray that had this ``key``.
    """
    ray = mi.Ray3f(ray)
    active = dr.max(dr.abs(light)) > 0
    crossings = mi.Int32(0)
    derivative = mi.Spectrum(0)

    while dr.hint(
        active, label="transmittance derivative", exclude=[context, attached, key, light, adjoint]
    ):
        si = context.intersect(ray)
        sample = crossing_sample(key, crossings)
        crossings += 1
        active = si.is_valid() & (crossings < MOST_CROSSINGS)
        with dr.resume_grad():
            if dr.hint(context.features.sampled_shadows, mode="scalar"):
                passed = null_weight(si, attached, sample, active)
            else:
                passed = si.bsdf().eval_null_transmission(si, active)
            derivative += propagate((light * relative(passed)) & active, adjoint)
        ray = _behind(si, ray)
    return derivative


@dr.syntax
def _transmittance(context: SceneContext, ray: mi.Ray3f, key: mi.UInt32) -> mi.Spectrum:
    ray = mi.Ray3f(ray)
    active = mi.Bool(True)
    crossings = mi.Int32(0)
    passed = mi.Spectrum(1)

    while dr.hint(active, label="transmittance", exclude=[context, key]):
        si = context.intersect(ray)
        through = null_transmission(context, si, crossing_sample(key, crossings), si.is_valid())
        crossings += 1
        passed *= dr.select(si.is_valid(), through, 1)
        active = si.is_valid() & (dr.max(passed) > 0) & (crossings < MOST_CROSSINGS)
        ray = _behind(si, ray)
    return passed


def differentiate_alpha(
    context: SceneContext,
    attached: AttachedObjects,
    ray: mi.Ray3f,
    key: mi.UInt32,
    adjoint: mi.Spectrum | None,
) -> mi.Spectrum:
    """``propagate`` for the alpha of a camera ray, which is 1 less its transmittance."""
    passed = mi.Spectrum(grey(_transmittance(context, ray, key)))
    return differentiate_passage(context, attached, ray, key, -passed, adjoint)
