"""Turns a function of camera rays into an integrator that has only derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.internals import backpropagator
from neural_radiosity.transport.samples import Samples

Trace = Callable[["mi.Ray3f", Samples, "mi.Spectrum | None"], "mi.Spectrum"]


def tracing(trace: Trace, of_alpha: bool = False, attached_rays: bool = False) -> Any:
    """An integrator that calls ``trace`` with camera rays, their samples and their adjoint."""

    def stratified(sampler: mi.Sampler, ray: mi.Ray3f, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        spp = dr.opaque(mi.UInt32, sampler.sample_count())
        lane = dr.arange(mi.UInt32, dr.width(ray))
        # A pixel's first number seeds all its samples, which are then stratified together.
        bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d())
        samples = Samples.grouped(dr.gather(mi.UInt32, bits, lane // spp * spp), lane, spp)
        return trace(ray if attached_rays else mi.Ray3f(dr.detach(ray)), samples, adjoint)

    return backpropagator(stratified, of_alpha)
