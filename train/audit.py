"""Checks a cache by paths that start at the lamps, and so do not share its blind spots."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import grey
from neural_radiosity.base.replay import Replayed, as_recorded, own_copy
from neural_radiosity.nn.model import Model
from neural_radiosity.transport.lanes import take
from neural_radiosity.transport.rhs import sample_rhs
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.split import Split

from .origins import Eye, Rays
from .photons import Volley, send
from .points import Points, look_along
from .survey import idle_guide

PATHS = 2**15
BOUNCES = 6
# Nearer surfaces count for less than they appear to, as few photons land on them.
NEAR = 0.5  # of the scene's radius


def _closeness(model: Model, eye: Eye, position: mi.Point3f) -> mi.Float:
    return dr.minimum(dr.squared_norm(position - eye.position) / dr.square(NEAR * model.radius), 1)


def _bounce(
    scene: mi.Scene, model: Model, eye: Eye, points: Points, power: mi.Spectrum
) -> tuple[mi.Float, Points, mi.Spectrum]:
    """What the matte ones among ``points`` send to the eye, and where their photons land next."""
    query, ray = points.query, points.si.spawn_ray_to(eye.position)
    cosine = dr.dot(query.facing, ray.d)
    seen = points.active & (query.glossy == 0) & (cosine > 0)
    seen &= ~scene.ray_test(ray, False, seen)
    nearness = _closeness(model, eye, query.position) / dr.squared_norm(
        query.position - eye.position
    )
    sent = (grey(power * query.albedo) * dr.inv_pi * cosine * nearness) & seen
    dr.eval(sent)

    lane = dr.arange(mi.UInt32, dr.width(power))
    sites = points.sites(idle_guide(model))
    rhs = sample_rhs(scene, Split.of(model), sites, lane, Samples.grouped(points.seed, lane))
    eta = rhs.bounce.eta * rhs.incidence.arrival.eta
    power = power * rhs.bounce.weight * rhs.incidence.weight * dr.square(eta)
    return sent, Points.found_by(model, rhs.incidence, points.seed), power & dr.isfinite(power)


def _from_lamps(scene: mi.Scene, model: Model, eye: Eye, volley: Volley) -> np.ndarray:
    seed = dr.opaque(mi.UInt32, 0)
    incidence, power, _ = send(scene, Split.of(model), volley, seed)
    strength = np.nan_to_num(np.array(grey(power), float), posinf=0)
    if not strength.any():
        return np.zeros(PATHS)
    marks = (np.arange(PATHS) + 0.5) * strength.sum() / PATHS
    chosen = np.searchsorted(np.cumsum(strength), marks)
    index = own_copy(chosen, mi.UInt32)
    power = take(power, index) * own_copy(strength.sum() / strength[chosen])
    points, bounce = Points.found_by(model, take(incidence, index), seed), Replayed(_bounce)
    total = np.zeros(PATHS)
    for depth in range(BOUNCES):
        points.seed = dr.opaque(mi.UInt32, depth)
        dr.make_opaque(points, power)
        sent, points, power = bounce(scene, model, eye, points, power)
        total += np.array(sent)
    # Copies of one photon are no independent samples.
    return np.bincount(np.unique(chosen, return_inverse=True)[1], total, PATHS)


def _from_cache(scene: mi.Scene, model: Model, eye: Eye) -> np.ndarray:
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, PATHS), PATHS)
    rays = Rays(eye.position, mi.warp.square_to_uniform_sphere(samples.square(0)), eye.medium)
    seen = as_recorded(look_along)(scene, model, rays, dr.opaque(mi.UInt32, 0))
    query = seen.query
    matte = seen.found() & (query.glossy == 0) & dr.all(seen.arrival.ray.o == eye.position)
    radiance = model.lookup(query, matte).total() + model.bounced_caustics(query, matte)
    closeness = _closeness(model, eye, query.position)
    return np.array((dr.four_pi * grey(seen.weight * radiance) * closeness) & matte, float)


def held_share(scene: mi.Scene, model: Model, eye: Eye, volley: Volley) -> float:
    """The most that the cache can hold of the light that small lamps put on what the eye sees.

    Large lamps and long paths are left out, so a sound cache gives 1 or more.
    """
    cached, traced = _from_cache(scene, model, eye), _from_lamps(scene, model, eye, volley)
    most, least = (x.mean() + k * x.std() / PATHS**0.5 for x, k in ((cached, 2), (traced, -2)))
    return float(min(1.0, most / least)) if least > 0 else 1.0
