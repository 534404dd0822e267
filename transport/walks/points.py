"""Training points. Each is a ray's hit, so every kind of shape and material can be one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.frozen import shared_kernel
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.mixture import Mixture
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.rhs import RightHandSide, Vertices, sample_rhs
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Guide
from neural_radiosity.transport.sharp_part import is_scattering, is_uncached
from neural_radiosity.transport.specular import Incident, follow_specular_chain
from neural_radiosity.transport.surface import describe, diffuse_share

from .starting_rays import Rays


def surface_record(
    context: SceneContext, ray: mi.Ray3f, hit: mi.PreliminaryIntersection3f, active: mi.Bool
) -> tuple[mi.SurfaceInteraction3f, mi.Float]:
    """What ``hit`` found, and its diffuse share. One kernel serves all callers."""

    def compute(*arguments: Any) -> Any:
        si = interaction(context, *arguments)
        return si, diffuse_share(si)

    return shared_kernel(compute, ray, hit, active)


@dataclass
class Points:
    """A batch of points on surfaces and in media, each seen from one direction."""

    si: mi.SurfaceInteraction3f
    medium: mi.MediumPtr  # through which it is seen
    active: mi.Bool  # whether the cache serves it
    query: Query
    diffuse_share: mi.Float
    seed: mi.UInt32

    @staticmethod
    def found_by(context: SceneContext, incident: Incident, seed: mi.UInt32) -> Points:
        active = incident.found()
        arrival = incident.arrival
        dr.schedule(incident.query, arrival.medium)
        si, share = surface_record(context, arrival.ray, arrival.hit, active)
        return Points(si, arrival.medium, active, incident.query, share, seed)

    def vertices(self, guide: Guide | None) -> Vertices:
        return Vertices(self.si, self.medium, self.active, guide)

    def scatter(self, context: SceneContext, samples: Samples) -> RightHandSide:
        """One unguided sample of the right-hand side at each point: a step of a path tracer."""
        # A guide with a share of zero makes this the kernel that training has compiled anyway.
        guide = Guide(Mixture.even(), mi.Float(0)) if context.architecture.guiding else None
        lane = dr.arange(mi.UInt32, dr.width(self.si))
        return sample_rhs(context, self.vertices(guide), lane, samples)


def first_cached_vertex(context: SceneContext, rays: Rays, seed: mi.UInt32) -> Incident:
    """Where each ray first meets something that the cache serves, behind any mirrors and glass."""
    samples = Samples.grouped(seed, dr.arange(mi.UInt32, dr.width(rays)))
    wavelengths = context.channels.sample(samples.line(Dimension.WAVELENGTH))
    bounce = Bounce.along(mi.Ray3f(rays.origin, rays.direction, 0, wavelengths), rays.medium)
    return follow_specular_chain(context, bounce, samples, dr.any(rays.direction != 0))


def cast(context: SceneContext, rays: Rays) -> Incident:
    """``first_cached_vertex`` outside a step. Frozen, so that it compiles the same kernel."""
    return context.frozen(first_cached_vertex, dr.width(rays))(rays, dr.opaque(mi.UInt32, 0))


def shape_areas(context: SceneContext) -> mi.DiscreteDistribution:
    """The distribution that picks shapes by area."""
    kinds = mi.ShapeType
    shapes = context.scene.shapes()
    analytic = (kinds.Sphere, kinds.Disk, kinds.Cylinder)
    if context.features.media:
        raise NeuralRadiosityError(
            "Points uniform by area never lie in the scene's media. Set points to 'walks'."
        )
    if not shapes or not all(s.is_mesh() or s.shape_type() in map(int, analytic) for s in shapes):
        raise NeuralRadiosityError(
            "Points uniform by area need a scene of meshes, spheres, disks and cylinders. "
            "Set points to 'walks', which serves every shape."
        )
    return mi.DiscreteDistribution([shape.surface_area()[0] for shape in shapes])


def uniform_points(
    context: SceneContext, areas: mi.DiscreteDistribution, samples: Samples, seed: mi.UInt32
) -> Points:
    """Points uniform by area, seen from uniform directions on the sides that scatter light."""
    shape = dr.gather(mi.ShapePtr, context.scene.shapes_dr(), areas.sample(samples.shared(0)))
    point = shape.sample_position(0.0, samples.square(1))
    direction = mi.warp.square_to_uniform_sphere(samples.square(2))
    two_sided = mi.has_flag(shape.bsdf().flags(), mi.BSDFFlags.BackSide)
    direction = dr.select(two_sided, direction, dr.mulsign(direction, dr.dot(direction, point.n)))

    # A short ray down the normal fills in what a position sample lacks, such as tangents.
    up = dr.mulsign(mi.Vector3f(point.n), dr.dot(direction, point.n))
    height = (1 + dr.max(dr.abs(point.p))) * mi.math.RayEpsilon
    wavelengths = context.channels.sample(samples.line(Dimension.WAVELENGTH))
    si = context.scene.ray_intersect(mi.Ray3f(point.p + up * height, -up, 0, wavelengths))
    si.wi = si.to_local(direction)
    active = is_scattering(context, si) & ~is_uncached(context, si)
    return Points(si, vacuum(), active, describe(si, active), diffuse_share(si), seed)
