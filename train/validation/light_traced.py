"""Light-traced validation: paths from the small lamps find light that camera paths can miss."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part, grey, own_copy, take
from neural_radiosity.caustics.tracer import PhotonBatch, emit_photons
from neural_radiosity.train.sampling.detail import resample
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import transmittance
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.points import Points, cast
from neural_radiosity.transport.walks.starting_rays import Rays

# enough to notice a tenth of the light missing
PATHS = 2**15
BOUNCES = 6
# Surfaces nearer to the sensor than this share of the scene's radius count for less, since few
# photons land on them.
NEAR = 0.5


def _falloff(viewpoint: Viewpoint, near: mi.Float, position: mi.Point3f) -> mi.Float:
    return dr.minimum(dr.squared_norm(position - viewpoint.position) / dr.square(near), 1)


def _bounce(
    context: SceneContext, viewpoint: Viewpoint, near: mi.Float, points: Points, power: mi.Spectrum
) -> tuple[mi.Float, Points, mi.Spectrum]:
    """What the diffuse ``points`` send to the sensor, and where their photons land next."""
    query = points.query
    ray = points.si.spawn_ray_to(viewpoint.position)
    cosine = dr.dot(query.geometric_normal, ray.d)
    seen = points.active & (query.glossy == 0) & (cosine > 0)
    seen &= ~context.scene.ray_test(ray, False, seen)
    passed = transmittance(context, viewpoint.medium, ray, ray.maxt & seen, points.seed)
    geometry = cosine / dr.squared_norm(query.position - viewpoint.position)
    sent = (
        grey(power * passed * query.albedo)
        * dr.inv_pi
        * geometry
        * _falloff(viewpoint, near, query.position)
    )
    sent &= seen
    dr.eval(sent)

    rhs = points.scatter(context, Samples.grouped(points.seed, dr.arange(mi.UInt32, PATHS)))
    power = power * rhs.throughput() * dr.square(rhs.bounce.eta * rhs.incident.arrival.eta)
    return sent, Points.found_by(context, rhs.incident, points.seed), finite_part(power)


def _from_lamps(context: SceneContext, near: mi.Float, batch: PhotonBatch) -> np.ndarray:
    seed = dr.opaque(mi.UInt32, 0)
    incident, power, _ = emit_photons(context, batch, seed)
    strength = np.nan_to_num(np.array(grey(power), float), posinf=0)
    if not strength.any():
        return np.zeros(PATHS)
    chosen = resample(strength, PATHS)
    index = own_copy(chosen, mi.UInt32)
    power = take(power, index) * own_copy(strength.sum() / strength[chosen])
    points = Points.found_by(context, take(incident, index), seed)
    total = np.zeros(PATHS)
    for depth in range(BOUNCES):
        points.seed = dr.opaque(mi.UInt32, depth)
        dr.make_opaque(points, power)
        sent, points, power = context.frozen(_bounce)(batch.viewpoint, near, points, power)
        total += np.array(sent)
    # Copies of one photon are no independent samples.
    return np.bincount(np.unique(chosen, return_inverse=True)[1], total, PATHS)


def _from_cache(
    context: SceneContext, near: mi.Float, solution: Solution, viewpoint: Viewpoint
) -> np.ndarray:
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, PATHS), PATHS)
    directions = mi.warp.square_to_uniform_sphere(samples.square(0))
    seen = cast(context, Rays(viewpoint.position, directions, viewpoint.medium))
    diffuse = (
        seen.found() & (seen.query.glossy == 0) & dr.all(seen.arrival.ray.o == viewpoint.position)
    )
    diffuse &= ~seen.query.in_medium
    radiance = grey(seen.weight * solution.evaluated(seen.query, diffuse).total())
    radiance *= dr.four_pi * _falloff(viewpoint, near, seen.query.position)
    return np.array(radiance & diffuse, float)


def held_share(context: SceneContext, solution: Solution, batch: PhotonBatch) -> float:
    """The fluence at the sensor from diffuse surfaces: the cache's, over that of light paths.

    Both are taken two standard errors in the cache's favour. The paths leave out large lamps and
    late bounces, so a sound cache gives 1.
    """
    near = NEAR * solution.bounds.radius
    cached = _from_cache(context, near, solution, batch.viewpoint)
    traced = _from_lamps(context, near, batch)
    most = cached.mean() + 2 * cached.std() / PATHS**0.5
    least = traced.mean() - 2 * traced.std() / PATHS**0.5
    return float(min(1.0, most / least)) if least > 0 else 1.0
