"""Takes a picture's gradient: by our adjoint or by one of Mitsuba's, and by photons."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import warn
from neural_radiosity.base.internals import backpropagator
from neural_radiosity.options import Options
from neural_radiosity.provider import Light
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import bounces_allowed
from neural_radiosity.transport.features import has_small_lights
from neural_radiosity.transport.media.surroundings import medium_of
from neural_radiosity.transport.samples import Samples

from .adjoint import differentiate
from .caustics import CausticDerivative
from .parameters import (
    attached_objects,
    mitsuba_integrator,
    require_differentiable,
    warn_about_unsampled_lobes,
)


def _tracing(trace: Callable[[mi.Ray3f, Samples, mi.Spectrum | None], mi.Spectrum]) -> Any:
    """An integrator that calls ``trace`` with camera rays, their samples and their adjoint."""

    def stratified(sampler: mi.Sampler, ray: mi.Ray3f, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        spp = dr.opaque(mi.UInt32, sampler.sample_count())
        lane = dr.arange(mi.UInt32, dr.width(ray))
        # A pixel's first number seeds all its samples, which are then stratified together.
        bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d())
        samples = Samples.grouped(dr.gather(mi.UInt32, bits, lane // spp * spp), lane, spp)
        return trace(ray, samples, adjoint)

    return backpropagator(stratified)


class Differentiator:
    """For one sensor, and the scene as it is. Use it while its ``light`` is provided."""

    def __init__(self, light: Light, sensor: mi.Sensor, options: Options) -> None:
        self.light = light
        self.sensor = sensor
        self.options = options
        graph = light.snapshot.graph
        with dr.resume_grad():
            require_differentiable(graph)
            warn_about_unsampled_lobes(graph)
            self.objects = attached_objects(graph)
            kind = mitsuba_integrator(light, sensor, options)
        if kind is None:
            self.paths = self._our_adjoint()
        else:
            self.paths = self._theirs(kind)
            # Theirs has no cache, so photons also carry the derivative of the paint they land on.
            self.objects = replace(self.objects, lambertian=())

    def forward(self, params: Any, seed: int | mi.UInt32, spp: int) -> mi.TensorXf:
        arguments = self.light.snapshot.scene, params, self.sensor, seed, spp
        caustics = self._caustics(seed)
        image = mi.TensorXf(0)
        with dr.resume_grad():
            if caustics is not None:
                caustics.fill_cells()
                image = self._gatherer(caustics).render_forward(*arguments)
            return image + self.paths.render_forward(*arguments)

    def backward(self, params: Any, adjoint: mi.TensorXf, seed: int | mi.UInt32, spp: int) -> None:
        arguments = self.light.snapshot.scene, params, adjoint, self.sensor, seed, spp
        caustics = self._caustics(seed)
        with dr.resume_grad():
            if caustics is not None:
                self._gatherer(caustics).render_backward(*arguments)
                caustics.empty_cells()
            self.paths.render_backward(*arguments)

    def _theirs(self, kind: str) -> Any:
        if self._has_caustics() and kind != "prb":
            warn("This gradient leaves out how shapes, media and the camera move the caustics.")
        options = self.options
        depths = {"max_depth": options.max_depth, "rr_depth": options.rr_depth}
        return mi.load_dict({"type": kind, "hide_emitters": options.hide_emitters, **depths})

    def _our_adjoint(self) -> Any:
        context = self._adjoint_context()
        if self.objects.have_lobe(mi.BSDFFlags.Null):
            if context.features.transparent_shadows and context.features.sampled_shadows:
                warn("This gradient leaves out how blended and bumpy cut-outs shade small lamps.")
            if mi.has_flag(self.sensor.film().flags(), mi.FilmFlags.Alpha):
                warn("This gradient leaves out the alpha channel. Put the loss on the colours.")
        return _tracing(partial(self._trace, context))

    def _trace(
        self, context: SceneContext, ray: mi.Ray3f, samples: Samples, adjoint: mi.Spectrum | None
    ) -> mi.Spectrum:
        solution = self.light.solution
        medium = medium_of(self.sensor)
        hide = self.options.hide_emitters
        return differentiate(context, solution, self.objects, ray, medium, samples, adjoint, hide)

    def _adjoint_context(self) -> SceneContext:
        """Behind cut-outs, large lamps are left to BSDF sampling, which is cheaper."""
        context = self.light.context
        radius = self.light.solution.bounds.radius[0]
        needed = context.features.transparent_shadows and has_small_lights(context.scene, radius)
        features = replace(context.features, transparent_shadows=needed)
        return replace(context, representation=replace(context.representation, features=features))

    def _has_caustics(self) -> bool:
        """Whether photons carry light that no path from the camera finds."""
        emitters = self.light.snapshot.scene.emitters()
        is_point_like = any(mi.has_flag(each.flags(), mi.EmitterFlags.Delta) for each in emitters)
        return is_point_like and self.light.solution.photon_map is not None

    def _caustics(self, seed: int | mi.UInt32) -> CausticDerivative | None:
        if not self._has_caustics():
            return None
        number = mi.UInt32(seed) % 2**10
        dr.make_opaque(number)
        return CausticDerivative.trace(
            self.light.context, self.light.solution, self.objects, number
        )

    def _gatherer(self, caustics: CausticDerivative) -> Any:
        bounces = bounces_allowed(self.options.max_depth)

        def trace(ray: mi.Ray3f, samples: Samples, adjoint: mi.Spectrum | None) -> mi.Spectrum:
            start = Bounce.along(ray, medium_of(self.sensor))
            return caustics.gather(start, samples, bounces, adjoint)

        return _tracing(trace)
