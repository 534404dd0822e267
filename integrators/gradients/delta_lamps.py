"""The terms that no adjoint has for point-like lamps: caustics, places, and edges of shadows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.caustics.photon_map import PhotonMap
from neural_radiosity.provider import Light
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.features import has_delta_emitter
from neural_radiosity.transport.media.surroundings import medium_of
from neural_radiosity.transport.samples import Samples

from .caustics import CausticDerivative
from .direct_light import DirectLight
from .lobes import AttachedObjects, propagate
from .perturbations import Perturbations, shift_for
from .photons import Photons
from .tracing import in_passes, tracing
from .vertices import KeptVertex, camera_vertex


@dataclass
class DeltaLamps:
    """``beside_cache`` says that our adjoint takes the other terms, and none of Mitsuba's."""

    light: Light
    sensor: mi.Sensor
    attached: AttachedObjects
    bounces: mi.Int32
    beside_cache: bool

    def __post_init__(self) -> None:
        # Only the adjoint for materials reads the derivative by a diffuse albedo from the cache.
        if self.attached.shapes or not self.beside_cache:
            materials = self.attached.lambertian + self.attached.other_materials
            self.attached = replace(self.attached, lambertian=(), other_materials=materials)

    def terms(self, mode: dr.ADMode, seed: int | mi.UInt32) -> Iterator[Any]:
        """Integrators, each of which must take its derivative before the next is asked for."""
        if not has_delta_emitter(self.light.snapshot.scene):
            return
        is_taken = self.attached.shapes and self.beside_cache  # by ``differentiate_shapes``
        if (self.attached.shapes or self.attached.lamp_places) and not is_taken:
            yield tracing(in_passes(self._trace_direct_light))
        solution = self.light.solution
        if not isinstance(solution.photon_map, PhotonMap):
            return
        number = mi.UInt32(seed) % 2**10
        dr.make_opaque(number)
        photons = Photons(self.light.context, solution, self.attached, number, self.beside_cache)
        caustics = CausticDerivative(photons, solution.photon_map, number)
        if mode == dr.ADMode.Forward:
            caustics.fill_cells()
        yield tracing(in_passes(partial(self._trace_caustics, caustics)))
        if mode == dr.ADMode.Backward:
            caustics.empty_cells()

    def _vertex(self, ray: mi.Ray3f, samples: Samples) -> KeptVertex:
        medium = medium_of(self.sensor)
        return camera_vertex(self.light.context, ray, medium, samples.fork(0), self.bounces)

    def _trace_direct_light(
        self, ray: mi.Ray3f, samples: Samples, adjoint: mi.Spectrum | None
    ) -> mi.Spectrum:
        vertex = self._vertex(ray, samples)
        bounces_left = self.bounces - vertex.bounces
        direct = DirectLight(
            self.light.context, vertex, samples.fork(1), bounces_left, only_delta=True
        )
        shift = shift_for(self.attached, self.light.solution.bounds)
        derivative = direct.differentiate_shadow(shift, adjoint)
        if self.attached.lamp_places:
            derivative += direct.differentiate_place(self.light.snapshot.graph, adjoint)
        return derivative

    def _trace_caustics(
        self,
        caustics: CausticDerivative,
        ray: mi.Ray3f,
        samples: Samples,
        adjoint: mi.Spectrum | None,
    ) -> mi.Spectrum:
        start = Bounce.along(ray, medium_of(self.sensor))
        derivative = caustics.read(start, samples, self.bounces, adjoint)
        attached = replace(self.attached, lamp_places=False)
        # Our adjoint has the change of the camera's paths, since the cache includes caustics.
        if self.beside_cache or not attached.changes_paths():
            return derivative
        vertex = self._vertex(ray, samples)
        bounds = self.light.solution.bounds
        rays = Perturbations(self.light.context, attached, vertex, ray, samples.fork(1), bounds)
        light = caustics.read_perturbed(rays, samples.fork(2), self.bounces - vertex.bounces)
        with dr.resume_grad():
            return derivative + propagate(light, adjoint)
