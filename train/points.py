"""Training points. Each is a ray's hit, so every kind of shape and material can be one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.replay import own_kernel
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.model import Model
from neural_radiosity.transport.guiding import Guide, diffuse_share
from neural_radiosity.transport.lanes import draw, take
from neural_radiosity.transport.media import interaction, medium_towards, vacuum
from neural_radiosity.transport.rhs import Incidence, Sites, follow_specular_chain
from neural_radiosity.transport.samples import Samples, mix
from neural_radiosity.transport.scatter import Bounce
from neural_radiosity.transport.split import Split
from neural_radiosity.transport.surface import describe, has_lobe

from .origins import RAY_COUNT, Rays

RESTART_PROBABILITY = 0.5
FOLLOW_PROBABILITY = 0.5
JITTER = 0.004
WALKERS_PER_SPARE = 4


@dataclass
class Walkers:
    """Random walks that last from step to step, so that a new point costs one ray."""

    rays: Rays
    alive: mi.Bool

    @staticmethod
    def unstarted(count: int) -> Walkers:
        rays = Rays(*(dr.zeros(kind, count) for kind in (mi.Point3f, mi.Vector3f, mi.MediumPtr)))
        walkers = Walkers(rays, dr.zeros(mi.Bool, count))
        dr.make_opaque(walkers)
        return walkers


def record_of(
    split: Split, ray: mi.Ray3f, hit: mi.PreliminaryIntersection3f, active: mi.Bool
) -> tuple[mi.SurfaceInteraction3f, mi.Float]:
    """What ``hit`` found, and how diffuse it is. Each instance makes this kernel larger."""

    def compute(*arguments: Any) -> Any:
        si = interaction(split, *arguments)
        return si, diffuse_share(si)

    return own_kernel(compute, ray, hit, active)


@dataclass
class Points:
    """A batch of points on surfaces and in media, each seen from one direction."""

    si: mi.SurfaceInteraction3f
    medium: mi.MediumPtr  # through which it is seen
    active: mi.Bool  # whether it lies on a surface that the cache serves
    query: Query
    diffuseness: mi.Float
    seed: mi.UInt32

    @staticmethod
    def at(model: Model, si: mi.SurfaceInteraction3f, seed: mi.UInt32) -> Points:
        split = Split.of(model)
        active = split.scatters(si) & ~split.is_uncached(si)
        points = Points(si, vacuum(), active, describe(si, active), diffuse_share(si), seed)
        dr.eval(points)
        return points

    @staticmethod
    def found_by(model: Model, incidence: Incidence, seed: mi.UInt32) -> Points:
        active, arrival = incidence.found(), incidence.arrival
        dr.schedule(incidence.query, arrival.medium)
        si, diffuseness = record_of(Split.of(model), arrival.ray, arrival.hit, active)
        return Points(si, arrival.medium, active, incidence.query, diffuseness, seed)

    def sites(self, guide: Guide | None) -> Sites:
        return Sites(self.si, self.medium, self.active, guide)

    def ray_towards(self, split: Split, direction: mi.Vector3f) -> Rays:
        ray = self.si.spawn_ray(direction)
        return Rays(ray.o, ray.d, medium_towards(split, self.si, direction, self.medium))


def look_along(scene: mi.Scene, model: Model, rays: Rays, seed: mi.UInt32) -> Incidence:
    """The first surface with a smooth lobe that each ray meets, behind any mirrors and glass."""
    samples = Samples.grouped(seed, dr.arange(mi.UInt32, dr.width(rays)))
    bounce = Bounce.along(mi.Ray3f(rays.origin, rays.direction), rays.medium)
    active = dr.any(rays.direction != 0)
    return follow_specular_chain(scene, Split.of(model), bounce, samples, active)


def walk(
    scene: mi.Scene, model: Model, starts: Rays, walkers: Walkers, seed: mi.UInt32, depth: int
) -> tuple[Points, Walkers]:
    """Move each walker to its next surface with a smooth lobe, restarting those that are lost.

    Where targets are ``depth`` collisions deep, walks must get that far into the medium too.
    """
    count = dr.width(walkers)
    # Spare rays, so that a walker that leaves the scene has a fresh start at hand.
    spares = -(-count // WALKERS_PER_SPARE)
    lane = dr.arange(mi.UInt32, count + spares)
    samples = Samples.grouped(mix(seed, 4), lane)
    start = take(starts, mix(samples.key, 0) % RAY_COUNT)
    jitter = JITTER * mi.warp.square_to_uniform_sphere(samples.square(1))
    start.direction = dr.normalize(start.direction + jitter)
    own = take(walkers, lane % count)
    rays = dr.select(own.alive & (lane < count), own.rays, start)
    seen = look_along(scene, model, rays, mix(seed, 2))

    first = dr.arange(mi.UInt32, count)
    chosen = dr.select(take(seen.found(), first), first, count + first % spares)
    points = Points.found_by(model, take(seen, chosen), seed)
    return points, _onwards(Split.of(model), points, depth, Samples.grouped(mix(seed, 5), first))


def _onwards(split: Split, points: Points, depth: int, samples: Samples) -> Walkers:
    """Walks go on as if surfaces were matte, which saves compiling every BSDF once more."""
    si, inside = points.si, split.in_medium(points.si)
    through = (has_lobe(si, mi.BSDFFlags.Transmission) | inside) & (samples.shared(1) < 0.5)
    side = dr.select(through, -si.wi.z, si.wi.z)
    outward = dr.mulsign(mi.warp.square_to_cosine_hemisphere(samples.square(2)), side)
    rays = points.ray_towards(split, si.to_world(outward))
    alive = points.active & (dr.max(points.query.albedo) > 0) & dr.all(dr.isfinite(rays.direction))
    restart = RESTART_PROBABILITY / dr.select(inside, float(depth) ** 1.5, 1.0)
    return Walkers(rays, alive & (samples.shared(0) >= restart))


def follow_light(
    split: Split,
    walkers: Walkers,
    points: Points,
    directions: mi.Vector3f,
    light: mi.Float,
    seed: mi.UInt32,
) -> Walkers:
    """Send some walkers along an incident sample of ``points``, drawn by its ``light``.

    A relative loss neglects small, bright places, such as a lamp's reflection in a floor. Unless
    they get points in proportion to the light that they pass on, the whole room ends up dark.
    """
    count = dr.width(walkers)
    chosen, total = draw(light, count, dr.width(light) // count, seed)
    rays = points.ray_towards(split, take(directions, chosen))
    chance = Samples.grouped(mix(seed, 0), dr.arange(mi.UInt32, count)).shared(0)
    follows = (total > 0) & (chance < FOLLOW_PROBABILITY)
    return Walkers(dr.select(follows, rays, walkers.rays), walkers.alive)


def shape_areas(scene: mi.Scene) -> mi.DiscreteDistribution:
    """The distribution that picks shapes by area."""
    kinds = mi.ShapeType
    analytic = (kinds.Sphere, kinds.Disk, kinds.Cylinder)
    shapes = scene.shapes()
    if not shapes or not all(s.is_mesh() or s.shape_type() in map(int, analytic) for s in shapes):
        raise NeuralRadiosityError(
            "Points uniform by area need a scene of meshes, spheres, disks and cylinders. "
            "Set points to 'walks', which serves every shape."
        )
    return mi.DiscreteDistribution([shape.surface_area()[0] for shape in shapes])


def uniform_points(
    scene: mi.Scene, areas: mi.DiscreteDistribution, samples: Samples
) -> mi.SurfaceInteraction3f:
    """Points uniform by area, seen from uniform directions on the sides that scatter light."""
    shape = dr.gather(mi.ShapePtr, scene.shapes_dr(), areas.sample(samples.shared(0)))
    point = shape.sample_position(0.0, samples.square(1))
    direction = mi.warp.square_to_uniform_sphere(samples.square(2))
    two_sided = mi.has_flag(shape.bsdf().flags(), mi.BSDFFlags.BackSide)
    direction = dr.select(two_sided, direction, dr.mulsign(direction, dr.dot(direction, point.n)))

    # A short ray down the normal fills in what a position sample lacks, such as tangents.
    up = dr.mulsign(mi.Vector3f(point.n), dr.dot(direction, point.n))
    height = (1 + dr.max(dr.abs(point.p))) * mi.math.RayEpsilon
    si = scene.ray_intersect(mi.Ray3f(point.p + up * height, -up))
    si.wi = si.to_local(direction)
    return si
