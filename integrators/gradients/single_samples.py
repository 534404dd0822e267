"""The derivative of single samples, for an integrator such as ``moment`` that wraps ours."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from neural_radiosity.options import Options
from neural_radiosity.provider import Light

from .attachment import attached


def sample_derivative(
    light: Light,
    options: Options,
    sampler: mi.Sampler,
    ray: mi.RayDifferential3f,
    medium: mi.Medium | None,
    active: mi.Bool,
) -> mi.Spectrum:
    """Zero, with the derivative of a sample of Mitsuba's path tracer."""
    if not any(attached(light.snapshot.graph)):
        return mi.Spectrum(0)
    tracer = options.mitsuba_integrator("volpath" if light.solution.features.media else "path")
    radiance, *_ = tracer.sample(light.snapshot.scene, sampler, ray, medium, active)
    return radiance - dr.detach(radiance)
