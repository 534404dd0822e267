"""Takes a picture's gradient: by our adjoint or by one of Mitsuba's, and by photons."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import warn
from neural_radiosity.base.frozen import materialised
from neural_radiosity.base.internals import backpropagator
from neural_radiosity.camera.layers import Layers
from neural_radiosity.camera.path_tracer import first_hit
from neural_radiosity.camera.sample import sample_layers
from neural_radiosity.options import Options
from neural_radiosity.provider import Light
from neural_radiosity.renderer import path_bounces, path_settings
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import bounces_allowed
from neural_radiosity.transport.features import has_delta_emitter, has_small_lights
from neural_radiosity.transport.media.surroundings import medium_of
from neural_radiosity.transport.samples import Samples

from .adjoint import differentiate
from .attachment import attached, attaches_geometry, involves_media
from .camera import differentiate_rays
from .caustics import CausticDerivative
from .parameters import (
    attached_objects,
    mitsuba_integrator,
    moves_camera,
    require_differentiable,
)
from .shares import shares_inside_range
from .transmittance import differentiate_alpha

Trace = Callable[["mi.Ray3f", Samples, "mi.Spectrum | None"], "mi.Spectrum"]


def _tracing(trace: Trace, of_alpha: bool = False, attached_rays: bool = False) -> Any:
    """An integrator that calls ``trace`` with camera rays, their samples and their adjoint."""

    def stratified(sampler: mi.Sampler, ray: mi.Ray3f, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        spp = dr.opaque(mi.UInt32, sampler.sample_count())
        lane = dr.arange(mi.UInt32, dr.width(ray))
        # A pixel's first number seeds all its samples, which are then stratified together.
        bits = dr.reinterpret_array(mi.UInt32, sampler.next_1d())
        samples = Samples.grouped(dr.gather(mi.UInt32, bits, lane // spp * spp), lane, spp)
        return trace(ray if attached_rays else mi.Ray3f(dr.detach(ray)), samples, adjoint)

    return backpropagator(stratified, of_alpha)


class Differentiator:
    """For one sensor, and the scene as it is. Use it while its ``light`` is provided."""

    def __init__(self, light: Light, sensor: mi.Sensor, options: Options) -> None:
        self.light = light
        self.sensor = sensor
        self.options = options
        graph = light.snapshot.graph
        with dr.resume_grad():
            require_differentiable(graph)
            self.objects = attached_objects(graph)
            kind = mitsuba_integrator(light, options)
            by_differences = moves_camera(sensor)  # Mitsuba's adjoints detach the camera's rays
            self.moves_light = attaches_geometry(graph) or involves_media(graph)
            has_parameters = any(attached(graph)) or not self.objects.is_empty()
        self.has_caustics = has_parameters and self._has_caustics()
        # Integrators whose derivatives add up to the picture's.
        self.camera_terms = self._camera_terms() if by_differences else []
        self.alpha_terms = self._alpha_terms()
        self.scene_terms = []
        if kind is None and has_parameters:
            self.scene_terms.append(self._our_adjoint())
        elif kind is not None and (has_parameters or not by_differences):
            self.scene_terms.append(self._theirs(kind))
            # Theirs has no cache, so photons also carry the derivative of the paint they land on.
            self.objects = replace(self.objects, lambertian=())

    def forward(self, params: Any, seed: int | mi.UInt32, spp: int) -> mi.TensorXf:
        arguments = self.light.snapshot.scene, params, self.sensor, seed, spp
        image = mi.TensorXf(0)
        with dr.resume_grad():
            for term in self.camera_terms:
                image += term.render_forward(*arguments)
        with shares_inside_range(self.light.snapshot.graph, dr.ADMode.Forward):
            with dr.resume_grad():
                for term in self.scene_terms:
                    image += self._without_alpha(term.render_forward(*arguments))
                for term in self.alpha_terms:
                    image += term.render_forward(*arguments)
            # Last, since the loops above would reach the photons' graph, which Dr.Jit refuses.
            caustics = self._caustics(seed)
            with dr.resume_grad():
                if caustics is not None:
                    caustics.fill_cells()
                    image += self._gatherer(caustics).render_forward(*arguments)
                dr.eval(image)
        return image

    def backward(self, params: Any, adjoint: mi.TensorXf, seed: int | mi.UInt32, spp: int) -> None:
        arguments = self.light.snapshot.scene, params, adjoint, self.sensor, seed, spp
        with dr.resume_grad():
            for term in self.camera_terms:
                term.render_backward(*arguments)
        with shares_inside_range(self.light.snapshot.graph, dr.ADMode.Backward):
            caustics = self._caustics(seed)
            with dr.resume_grad():
                if caustics is not None:
                    self._gatherer(caustics).render_backward(*arguments)
                    caustics.empty_cells()
                for term in self.scene_terms + self.alpha_terms:
                    term.render_backward(*arguments)

    def _without_alpha(self, derivative: mi.TensorXf) -> mi.TensorXf:
        """In forward mode, Mitsuba's integrators return alpha itself in place of its derivative."""
        if mi.has_flag(self.sensor.film().flags(), mi.FilmFlags.Alpha):
            derivative[..., -1] = 0
        return derivative

    def _alpha_varies(self) -> bool:
        """Whether the film has an alpha channel that a sky does not fill."""
        shows_sky = self.light.snapshot.scene.environment() and not self.options.hide_emitters
        return mi.has_flag(self.sensor.film().flags(), mi.FilmFlags.Alpha) and not shows_sky

    def _alpha_terms(self) -> list[Any]:
        blends_null = any(each.flags() & mi.BSDFFlags.Null for each in self.objects.blends)
        if not (self._alpha_varies() and (self.objects.masks or blends_null)):
            return []
        context = self.light.context

        def trace(ray: mi.Ray3f, samples: Samples, adjoint: mi.Spectrum | None) -> mi.Spectrum:
            ray, _ = first_hit(context, ray, mi.Bool(True), self.options.hide_emitters)
            return differentiate_alpha(context, self.objects, ray, samples.lane_key(), adjoint)

        return [_tracing(trace, of_alpha=True)]

    def _camera_terms(self) -> list[Any]:
        context = self.light.context
        solution = self.light.solution
        settings = path_settings(self.options, solution, spp=1)
        bounces = path_bounces(self.options)
        medium = medium_of(self.sensor)

        def layers(ray: mi.Ray3f, samples: Samples) -> Layers:
            # Materialised, so that every side of a difference runs the same kernel.
            ray, samples = materialised((ray, samples))
            frozen = context.frozen(sample_layers)
            return frozen(solution, settings, ray, medium, samples, bounces, True)

        def radiance(ray: mi.Ray3f, samples: Samples) -> mi.Spectrum:
            return layers(ray, samples).total()

        def alpha(ray: mi.Ray3f, samples: Samples) -> mi.Spectrum:
            return mi.Spectrum(dr.select(layers(ray, samples).opaque, 1.0, 0.0))

        terms = [_tracing(partial(differentiate_rays, context, radiance), attached_rays=True)]
        if self._alpha_varies():
            trace = partial(differentiate_rays, context, alpha)
            terms.append(_tracing(trace, of_alpha=True, attached_rays=True))
        return terms

    def _theirs(self, kind: str) -> Any:
        if self._has_caustics() and self.moves_light:
            warn("This gradient leaves out how shapes, lamps' places and media move the caustics.")
        options = self.options
        depths = {"max_depth": options.max_depth, "rr_depth": options.rr_depth}
        return mi.load_dict({"type": kind, "hide_emitters": options.hide_emitters, **depths})

    def _our_adjoint(self) -> Any:
        return _tracing(partial(self._trace, self._adjoint_context()))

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
        has_photons = self.light.solution.photon_map is not None
        return has_photons and has_delta_emitter(self.light.snapshot.scene)

    def _caustics(self, seed: int | mi.UInt32) -> CausticDerivative | None:
        if not self.has_caustics:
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
