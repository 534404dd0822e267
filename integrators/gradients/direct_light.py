"""How the direct light at a vertex changes, as lamps, shapes and their shadows move."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import drjit as dr
import mitsuba as mi

from neural_radiosity.scenes.graph import Node
from neural_radiosity.transport.bounce import power_heuristic
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.shadows import visibility
from neural_radiosity.transport.sharp_part import (
    has_traced_transmission,
    is_transmitted,
    is_uncached,
    sharp_light_share,
)
from neural_radiosity.transport.surface import has_lobe

from .attachment import attached_lamp_places
from .lobes import AttachedObjects, propagate
from .perturbations import carried_surface, random_axis, start_together
from .transmittance import differentiate_passage
from .vertices import KeptVertex

LIFT = 0.1  # of a shift; so high above a surface, a shifted ray also clears one that is concave


@contextlib.contextmanager
def lamp_places_detached(graph: Node) -> Iterator[None]:
    """For the other adjoints, which would take a part of their derivative."""
    with dr.resume_grad():
        places = dict.fromkeys((node.object, name) for node, name in attached_lamp_places(graph))
        originals = []
        for lamp, name in places:
            parameters = mi.traverse(lamp)
            originals.append((parameters, name, type(parameters[name])(parameters[name])))
            parameters.update({name: dr.detach(parameters[name])})
    try:
        yield
    finally:
        with dr.resume_grad():
            for parameters, name, original in originals:
                parameters.update({name: original})


def _within_plane(step: mi.Vector3f, direction: mi.Vector3f, normal: mi.Normal3f) -> mi.Vector3f:
    """``step``, projected along ``direction``, so that a ray's end stays clear of its surface."""
    slant = dr.dot(step, normal) / dr.dot(direction, normal)
    return step - direction * (slant & dr.isfinite(slant))


class DirectLight:
    """One emitter sample at ``vertex``. Its derivatives are as ``propagate`` returns them."""

    def __init__(
        self,
        context: SceneContext,
        vertex: KeptVertex,
        samples: Samples,
        bounces_left: mi.Int32,
        only_delta: bool,
    ) -> None:
        self.context = context
        self.vertex = vertex
        self.samples = samples
        self.bounces_left = bounces_left
        self.si = context.surface(vertex.ray, vertex.hit, ~vertex.is_start)
        self.active = has_lobe(self.si, mi.BSDFFlags.Smooth)
        self.lamp, _ = self._sample(self.si)
        share = dr.select(self.lamp.delta, 1.0, 0.0 if only_delta else self._mis_weight())
        self.weight = vertex.weight * share
        self.active &= (self.lamp.pdf > 0) & (share > 0)

    def _sample(self, si: mi.SurfaceInteraction3f) -> tuple[mi.DirectionSample3f, mi.Spectrum]:
        sample = self.samples.square(Dimension.EMITTER)
        return self.context.scene.sample_emitter_direction(si, sample, False, self.active)

    def _mis_weight(self) -> mi.Float:
        """What ``emitted`` leaves of the lamp's light."""
        context = self.context
        si = self.si
        pdf = self.vertex.mis_pdf
        sharp_share = sharp_light_share(context, self.lamp.emitter, self.lamp.pdf, pdf)
        is_traced = has_traced_transmission(context, si)
        is_traced &= is_transmitted(si, si.to_local(self.lamp.d))
        is_traced |= is_uncached(context, si)
        return (1 - (1 - sharp_share) * power_heuristic(pdf, self.lamp.pdf)) & ~is_traced

    def _unshadowed(self, si: mi.SurfaceInteraction3f) -> mi.Spectrum:
        lamp, light = self._sample(si)
        value = si.bsdf().eval(mi.BSDFContext(), si, si.to_local(lamp.d), self.active)
        return self.weight * light * value

    def _visibility(self, start: mi.SurfaceInteraction3f, target: mi.Point3f) -> mi.Spectrum:
        key = self.samples.lane_key()
        return visibility(
            self.context, start, self.vertex.medium, target, key, self.active, self.bounces_left
        )

    def differentiate(self, attached: AttachedObjects, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        """By all parameters, but without the edges of shadows."""
        context = self.context
        passed = self._visibility(self.si, self.lamp.p)
        dr.eval(passed)
        with dr.resume_grad():
            carried = carried_surface(context, self.vertex.ray, self.active)
            light = passed * self._unshadowed(carried)
            derivative = propagate(light, adjoint)
        if attached.have_lobe(mi.BSDFFlags.Null):
            ray = self.si.spawn_ray_to(self.lamp.p)
            key = self.samples.lane_key()
            light = dr.detach(light)
            derivative += differentiate_passage(context, attached, ray, key, light, adjoint)
        return derivative

    def differentiate_place(self, graph: Node, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        """By a point-like lamp's place alone: all of the derivative, less that with it fixed."""
        passed = self._visibility(self.si, self.lamp.p)
        with dr.resume_grad():
            derivative = propagate(passed * self._unshadowed(self.si), adjoint)
            with lamp_places_detached(graph):
                return derivative + propagate(-passed * self._unshadowed(self.si), adjoint)

    def differentiate_shadow(self, shift: mi.Float, adjoint: mi.Spectrum | None) -> mi.Spectrum:
        """By the motion of the shadow ray, relative to what it grazes."""
        context = self.context
        lamp = self.lamp
        axis = random_axis(lamp.d, self.samples.line(Dimension.ALPHA))
        lift = LIFT * shift * dr.mulsign(self.si.n, dr.dot(self.si.n, lamp.d))
        passed = []
        rays = []
        for step in (shift * axis, -shift * axis):
            start = mi.SurfaceInteraction3f(self.si)
            start.p += lift + _within_plane(step, lamp.d, start.n)
            target = lamp.p + _within_plane(step, lamp.d, lamp.n)
            passed.append(self._visibility(start, target))
            rays.append(start.spawn_ray_to(target))
        slope = self._unshadowed(self.si) * (passed[0] - passed[1]) / shift
        slope &= start_together(context, *rays)
        first, second = (context.scene.ray_intersect_preliminary(ray).t for ray in rays)
        blocked = dr.select(first < second, *rays)
        dr.eval(slope, blocked)
        active = dr.any(slope != 0)
        with dr.resume_grad():
            carried = carried_surface(context, self.vertex.ray, active)
            blocker = carried_surface(context, blocked, active).p
            lamp, _ = self._sample(carried)
            on_ray = carried.p + dr.detach(dr.norm(blocker - carried.p)) * lamp.d
            return propagate(slope * (dr.dot(on_ray - blocker, axis) & active), adjoint)
