"""How the parameters change a path at one vertex, as weighted rays that leave it.

If F is what a ray goes on to collect, the path's derivative is Σ weight ∂change F(ray). So one
set of rays serves photons and camera paths alike, and F needs no derivative of its own.

A surface that moves carries its light along, and shifts the rays that reach and leave it. Central
differences of F over such shifts hold the edges of mirrors, of glass and of shadows too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part
from neural_radiosity.scenes.extent import shape_boxes
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.media.collisions import in_medium, interaction, transmittance
from neural_radiosity.transport.media.phase import phase_value
from neural_radiosity.transport.media.tracking import coefficients
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.surface import only_lobes

from .lobes import AttachedObjects, delta_weight, relative
from .vertices import KeptVertex

# A ray is shifted to either side by at most these shares of the scene's radius, and of the diagonal
# of any shape that moves. A smaller shift blurs less, and is noisier.
SCENE_SHIFT = 0.008
SHAPE_SHIFT = 0.04
TURN = 0.008  # radians
LEAST_CREASE_SINE = 0.1  # flatter creases have no well-defined place
LEAD = 4  # a shifted ray starts this many shifts ahead, or it could start below its surface


@dataclass
class Perturbation:
    bounce: Bounce
    weight: mi.Spectrum
    change: mi.Spectrum | mi.Float  # the only member that is attached

    def is_active(self) -> mi.Bool:
        return dr.any(self.weight != 0)

    def times(self, collected: mi.Spectrum) -> mi.Spectrum:
        """Zero, with the derivative of what the ray has ``collected``."""
        factor = finite_part(self.weight * collected)
        with dr.resume_grad():
            return factor * (self.change - dr.detach(self.change))


def shift_for(attached: AttachedObjects, bounds: GridBounds) -> mi.Float:
    diagonals = (np.linalg.norm(high - low) for low, high in shape_boxes(list(attached.shapes)))
    limits = [SCENE_SHIFT * bounds.radius[0], *(SHAPE_SHIFT * each for each in diagonals if each)]
    return dr.opaque(mi.Float, float(min(limits)))


def carried_surface(
    context: SceneContext, ray: mi.Ray3f, active: mi.Bool | bool = True
) -> mi.SurfaceInteraction3f:
    """The hit of ``ray``, with the derivative of a point that is fixed on its shape."""
    flags = mi.RayFlags.All | mi.RayFlags.FollowShape
    return context.scene.ray_intersect(ray, flags, False, active=active)


def random_axis(direction: mi.Vector3f, sample: mi.Float) -> mi.Vector3f:
    """A unit vector across ``direction``. A difference along it counts for both such axes."""
    sine, cosine = dr.sincos(dr.pi * sample)
    return mi.Frame3f(direction).to_world(mi.Vector3f(cosine, sine, 0))


def start_together(context: SceneContext, first: mi.Ray3f, second: mi.Ray3f) -> mi.Bool:
    """Whether no surface parts their origins. The ray that led there accounts for such a crease."""
    between = mi.Ray3f(first.o, dr.normalize(second.o - first.o))
    return ~context.scene.ray_test(mi.Ray3f(between, dr.norm(second.o - first.o)))


def _edge_between(context: SceneContext, rays: list[mi.Ray3f], active: mi.Bool) -> mi.Point3f:
    """A point with the derivative of whatever lies between the hits of two parallel rays.

    That is the nearer surface, or else the crease in which two shapes meet.
    """
    first, second = (carried_surface(context, ray, active) for ray in rays)
    with dr.suspend_grad():
        normals = [dr.mulsign(si.n, -dr.dot(si.n, rays[0].d)) for si in (first, second)]
        crease = dr.cross(*normals)
        apart = second.p - first.p
        meet = (dr.dot(apart, normals[0]) > 0) & (dr.dot(apart, normals[1]) < 0)
        meet &= first.is_valid() & second.is_valid() & (first.shape != second.shape)
        meet &= dr.norm(crease) > LEAST_CREASE_SINE
        crease = (crease / dr.squared_norm(crease)) & meet
    in_both_planes = dr.dot(first.p, normals[0]) * dr.cross(normals[1], crease)
    in_both_planes += dr.dot(second.p, normals[1]) * dr.cross(crease, normals[0])
    nearer = dr.select(first.t < second.t, first.p, second.p)
    return dr.select(meet, mi.Point3f(in_both_planes), nearer)


@dataclass
class Perturbations:
    """Iterate over it with gradients suspended."""

    context: SceneContext
    attached: AttachedObjects
    vertex: KeptVertex
    start: mi.Ray3f  # the path's first ray, which a lamp's place may be attached to
    samples: Samples
    bounds: GridBounds

    def __post_init__(self) -> None:
        vertex = self.vertex
        self.throughput = vertex.weight * vertex.onward.weight
        self.active = dr.max(self.throughput) > 0
        self.scatters = self.active & ~vertex.is_start

    def __iter__(self) -> Iterator[Perturbation]:
        attached = self.attached
        si = interaction(self.context, self.vertex.ray, self.vertex.hit, self.scatters)
        if attached.shapes or attached.lamp_places:
            with dr.resume_grad():
                si = carried_surface(self.context, self.vertex.ray, self.scatters)
            axis = random_axis(self.vertex.onward.ray.d, self.samples.line(Dimension.ALPHA))
            yield from self._shifted(si, axis)
            yield from self._turned(si, axis)
        if attached.media:
            yield self._attenuated()
        yield self._scattered(si)

    def _along(self, origin: mi.Point3f, direction: mi.Vector3f) -> Bounce:
        ray = mi.Ray3f(self.vertex.onward.ray)
        ray.o = origin
        ray.d = direction
        return replace(self.vertex.onward, ray=ray)

    def _is_delta(self) -> mi.Bool:
        return self.scatters & self.vertex.onward.delta & ~self.vertex.onward.is_rough()

    def _scattered(self, si: mi.SurfaceInteraction3f) -> Perturbation:
        """The change of the BSDF, or of the scattering in a medium."""
        vertex = self.vertex
        direction = vertex.onward.ray.d
        is_delta = self._is_delta()
        collides = in_medium(self.context, si)
        with dr.resume_grad():
            is_smooth = self.scatters & ~is_delta & ~collides
            value = si.bsdf().eval(mi.BSDFContext(), si, si.to_local(direction), is_smooth)
            value += delta_weight(si, self.attached, vertex.sample, is_delta)
            if self.attached.media:
                sigma_s, _ = coefficients(vertex.medium, vertex.ray, si.t, collides)
                value += sigma_s * phase_value(vertex.medium, si, direction, collides)[0]
            return Perturbation(vertex.onward, self.throughput, relative(value))

    def _attenuated(self) -> Perturbation:
        """-∫ ∂sigma_t T F dt, from one point of the segment."""
        context = self.context
        ray = self.vertex.onward.ray
        medium = self.vertex.onward.medium
        length = dr.minimum(context.scene.ray_intersect_preliminary(ray).t, 4 * self.bounds.radius)
        t = length * self.samples.line(Dimension.DISTANCE)
        passed = transmittance(context, medium, ray, t, self.samples.lane_key())
        with dr.resume_grad():
            _, sigma_t = coefficients(medium, ray, t, self.active)
        return Perturbation(self._along(ray(t), ray.d), -self.throughput * passed * length, sigma_t)

    def _shifted(self, si: mi.SurfaceInteraction3f, axis: mi.Vector3f) -> Iterator[Perturbation]:
        """The motion of the ray's origin, relative to the surface that it hits or just misses."""
        scene = self.context.scene
        ray = self.vertex.onward.ray
        shift = shift_for(self.attached, self.bounds)
        origin = ray(dr.minimum(scene.ray_intersect_preliminary(ray).t / 2, LEAD * shift))
        sides = [self._along(origin + sign * shift * axis, ray.d) for sign in (1, -1)]
        rays = [side.ray for side in sides]
        with dr.resume_grad():
            source = dr.select(self.vertex.is_start, self.start.o, si.p)
            motion = dr.dot(source - _edge_between(self.context, rays, self.active), axis)
        weight = (self.throughput / shift) & start_together(self.context, *rays)
        yield Perturbation(sides[0], weight, motion)
        yield Perturbation(sides[1], -weight, motion)

    def _turned(self, si: mi.SurfaceInteraction3f, axis: mi.Vector3f) -> Iterator[Perturbation]:
        """The change of direction that a sun, a mirror or smooth glass gives the ray."""
        vertex = self.vertex
        ray = vertex.onward.ray
        is_delta = self._is_delta()
        sides = [self._along(ray.o, dr.normalize(ray.d + sign * TURN * axis)) for sign in (1, -1)]
        with dr.resume_grad():
            delta = only_lobes(mi.BSDFFlags.Delta)
            drawn, _ = si.bsdf().sample(delta, si, *vertex.sample, is_delta)
            direction = dr.select(vertex.is_start, self.start.d, si.to_world(drawn.wo))
            turns = is_delta | (vertex.is_start & dr.grad_enabled(self.start.d))
            motion = dr.dot(direction, axis)
        weight = (self.throughput & turns) / TURN
        yield Perturbation(sides[0], weight, motion)
        yield Perturbation(sides[1], -weight, motion)
