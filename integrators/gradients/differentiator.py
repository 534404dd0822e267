"""Takes a picture's gradient: by our adjoint or by one of Mitsuba's, and by photons."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.frozen import materialised
from neural_radiosity.camera.layers import Layers
from neural_radiosity.camera.path_tracer import first_hit
from neural_radiosity.camera.sample import sample_layers
from neural_radiosity.options import Options
from neural_radiosity.provider import Light
from neural_radiosity.renderer import path_bounces, path_settings
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import bounces_allowed
from neural_radiosity.transport.features import has_small_lights
from neural_radiosity.transport.media.surroundings import medium_of
from neural_radiosity.transport.samples import Samples

from .adjoint import differentiate
from .attachment import attaches_more_than_lamp_places
from .camera import differentiate_rays
from .delta_lamps import DeltaLamps
from .direct_light import lamp_places_detached
from .parameters import (
    attached_objects,
    mitsuba_integrator,
    moves_camera,
    require_differentiable,
)
from .shapes import differentiate_shapes
from .shares import shares_inside_range
from .tracing import in_passes, tracing
from .transmittance import differentiate_alpha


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
            has_parameters = attaches_more_than_lamp_places(graph) or not self.objects.is_empty()
        # Integrators whose derivatives add up to the picture's.
        self.camera_terms = self._camera_terms() if by_differences else []
        self.alpha_terms = self._alpha_terms()
        self.scene_terms = []
        self.shape_terms = []
        if kind is None and self.objects.shapes:
            trace = partial(differentiate_shapes, light.context, light.solution, self.objects)
            self.shape_terms.append(tracing(in_passes(trace)))
        elif kind is None and has_parameters:
            self.scene_terms.append(self._our_adjoint())
        elif kind and (has_parameters or not (by_differences or self.objects.lamp_places)):
            self.scene_terms.append(options.mitsuba_integrator(kind))
        self.lamps = None
        if has_parameters or self.objects.lamp_places:
            bounces = dr.opaque(mi.Int32, bounces_allowed(options.max_depth))
            self.lamps = DeltaLamps(light, sensor, self.objects, bounces, kind is None)

    def forward(self, params: Any, seed: int | mi.UInt32, spp: int) -> mi.TensorXf:
        scene = self.light.snapshot.scene
        image = mi.TensorXf(0)
        with closing(self._terms(dr.ADMode.Forward, seed)) as terms:
            for term in terms:
                with dr.resume_grad():
                    part = term.render_forward(scene, params, self.sensor, seed, spp)
                    image += self._without_alpha(part) if term in self.scene_terms else part
                    dr.eval(image)
                del term  # the next one's loops would reach its graph, which Dr.Jit refuses
        return image

    def backward(self, params: Any, adjoint: mi.TensorXf, seed: int | mi.UInt32, spp: int) -> None:
        scene = self.light.snapshot.scene
        with closing(self._terms(dr.ADMode.Backward, seed)) as terms:
            for term in terms:
                with dr.resume_grad():
                    term.render_backward(scene, params, adjoint, self.sensor, seed, spp)

    def _terms(self, mode: dr.ADMode, seed: int | mi.UInt32) -> Generator[Any, None, None]:
        """Mitsuba's come last, since in forward mode they clear the parameters' tangents."""
        graph = self.light.snapshot.graph
        yield from self.camera_terms
        with shares_inside_range(graph, mode):
            if self.lamps is not None:
                yield from self.lamps.terms(mode, seed)
            yield from self.shape_terms
            with lamp_places_detached(graph):
                yield from self.alpha_terms + self.scene_terms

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

        return [tracing(trace, of_alpha=True)]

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

        terms = [tracing(partial(differentiate_rays, context, radiance), attached_rays=True)]
        if self._alpha_varies():
            trace = partial(differentiate_rays, context, alpha)
            terms.append(tracing(trace, of_alpha=True, attached_rays=True))
        return terms

    def _our_adjoint(self) -> Any:
        return tracing(partial(self._trace, self._adjoint_context()))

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
