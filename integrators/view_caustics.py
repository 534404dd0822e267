"""Traces photons for one frame, where its samples can show finer caustics than the cache holds."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import lanes
from neural_radiosity.caustics.builder import FIRST_PASSES, PhotonMapBuilder
from neural_radiosity.caustics.photon_map import PhotonMap
from neural_radiosity.caustics.tracer import PHOTONS_PER_PASS
from neural_radiosity.caustics.view_map import Region, ViewMap
from neural_radiosity.nn.channels import BINS, Channels, SpectralChannels
from neural_radiosity.train.bounds import robust_bounds
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import Viewpoint, medium_of
from neural_radiosity.transport.response import sensor_wavelengths
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.points import cast
from neural_radiosity.transport.walks.starting_rays import Rays

PHOTONS_PER_SAMPLE = 0.25  # of the frame, so that they take a small part of its time
FEWEST_PASSES = 2  # fewer are not worth aiming
VIEW_RAYS = 2**12  # which find the region that a view shows


def _seen_region(context: SceneContext, sensor: mi.Sensor) -> Region:
    samples = Samples.grouped(mi.UInt32(0), lanes(VIEW_RAYS), VIEW_RAYS)
    ray, _ = sensor.sample_ray_differential(0.0, 0.5, samples.square(0), samples.square(1))
    hits = cast(context, Rays(ray.o, ray.d, medium_of(sensor)))
    points = np.array(hits.query.position).T[np.array(hits.found() & ~hits.query.in_medium)]
    center, radius = robust_bounds(points)
    region = Region(mi.Point3f(center.tolist()), mi.Float(1.1 * radius))
    dr.make_opaque(region)
    return region


def _seen_channels(stored: Channels, sensor: mi.Sensor) -> tuple[Channels, float]:
    """Channels for the wavelengths that ``sensor`` sees, and how much narrower their bands are."""
    if not isinstance(stored, SpectralChannels):
        return stored, 1.0
    wavelengths = np.ravel(sensor_wavelengths(sensor)[0])
    counts = np.histogram(wavelengths, BINS, (stored.low, stored.high))[0]
    lamps = np.array(stored.lamps, float)
    seen = SpectralChannels.of(stored.low, stored.high, lamps, counts + 1e-6)
    return seen, BINS / max(1, int(np.count_nonzero(counts)))


def with_view_caustics(
    context: SceneContext, solution: Solution, sensor: mi.Sensor, spp: int
) -> Solution:
    """``solution``, with more photons where ``sensor`` looks if its samples pay for enough."""
    stored = solution.photon_map
    width, height = sensor.film().crop_size()
    passes = int(PHOTONS_PER_SAMPLE * width * height * spp / PHOTONS_PER_PASS)
    if not isinstance(stored, PhotonMap) or passes < FEWEST_PASSES:
        return solution
    passes = max(passes, 2 * FIRST_PASSES)
    region = _seen_region(context, sensor)
    channels, narrowing = _seen_channels(solution.channels, sensor)
    # Aimed photons lie denser by as much as the region and the band are smaller than the scene's.
    zoom = solution.bounds.radius[0] / region.radius[0]
    if passes * PHOTONS_PER_PASS * zoom**2 * narrowing < 2 * stored.photons[0]:
        return solution

    context.represent(replace(solution.representation, channels=channels))
    try:
        viewpoint = Viewpoint.of(context.scene, [sensor])
        builder = PhotonMapBuilder(context, solution.bounds, viewpoint, region)
        if builder.first_map is None:
            return solution
        builder.plan_passes(passes, progress=0)
        fine = builder.refine(replace(solution, photon_map=None), progress=1).photon_map
    finally:
        context.represent(solution.representation)
    assert isinstance(fine, PhotonMap)
    return replace(solution, photon_map=ViewMap(stored, fine, region, channels))
