"""Turns a function of camera rays into an integrator that has only derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.arrays import lanes, take
from neural_radiosity.base.frozen import materialised
from neural_radiosity.base.internals import backpropagator
from neural_radiosity.transport.samples import Samples

Trace = Callable[["mi.Ray3f", Samples, "mi.Spectrum | None"], "mi.Spectrum"]

RAYS_PER_PASS = 2**18


def in_passes(trace: Trace) -> Trace:
    """``trace`` for a part of the rays at a time, if it keeps much in memory for each."""

    def whole(ray: mi.Ray3f, samples: Samples, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        count = dr.width(ray)
        arguments = materialised((ray, samples, adjoint))
        derivative = dr.zeros(mi.Spectrum, count)
        for first in range(0, count, RAYS_PER_PASS):
            lane = lanes(min(RAYS_PER_PASS, count - first)) + dr.opaque(mi.UInt32, first)
            dr.scatter(derivative, trace(*take(arguments, lane)), lane)
            dr.eval(derivative)
            dr.sync_thread()  # or queued passes would hold their buffers all at once
        return derivative

    return whole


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
