"""Corrects the cache's light at the vertices, by the same series of residuals as a frame."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, lanes
from neural_radiosity.base.frozen import materialised
from neural_radiosity.camera.lookups import Lookup, LookupReservoir
from neural_radiosity.film.series import Series
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import UNBOUNDED
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.sharp_part import is_uncached, vertex_query
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.surface import has_lobe

from .lighting import INSET
from .tessellation import Triangles

SAMPLES_PER_VERTEX = 32  # on average; each face gets them by the root of its area
MOST_SAMPLES = 2**23
SAMPLES_PER_PASS = 2**20
SERIES_SPP = 64  # the series is as long as that of a frame with so many samples
TOLERANCE = 0.02  # the standard error at which a vertex stops pooling its neighbours' samples
POOLING_ROUNDS = 12
EXPECTED_ERROR = 0.05  # of the cache, where the samples show no larger one
SIGNIFICANCE = 4.0  # a squared error counts as found beyond this multiple of its variance


def _lookups(context: SceneContext, solution: Solution, ray: mi.Ray3f) -> LookupReservoir:
    """Readings of the smooth light where ``ray`` hits, all of the same importance."""
    hit = context.scene.ray_intersect_preliminary(ray)
    si = hit.compute_surface_interaction(ray)
    cached = has_lobe(si, mi.BSDFFlags.Smooth) & ~is_uncached(context, si)
    query = vertex_query(context, si, cached)
    radiance = solution.radiance(query, cached).network.smooth
    lookup = Lookup(
        ray=ray,
        hit=hit,
        medium=vacuum(),
        weight=mi.Spectrum(1),
        radiance=radiance,
        smooth_only=mi.Bool(True),
        bounces_left=mi.Int32(UNBOUNDED),
    )
    return LookupReservoir.of(lookup, query, solution.unit, cached)


def _sample(
    context: SceneContext, solution: Solution, points: np.ndarray, normals: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cache's colour at ``points``, and one sample of its error."""
    lane = lanes(len(points))
    key = dr.opaque(mi.UInt32, seed)
    # Without a stride: in an ordered group, all samples of a region would choose the same lamp.
    samples = Samples(key, lane, stride=dr.zeros(mi.UInt32, len(points)))
    colours = response_of(None, solution.channels).colours(samples.key, lane, SAMPLES_PER_VERTEX)
    # From just above each point, since a sphere's triangles lie inside it.
    lift = INSET * solution.bounds.radius[0]
    origin = mi.Point3f(columns(points + lift * normals))
    ray = mi.Ray3f(origin, mi.Vector3f(columns(-normals)), 2 * lift, 0, colours.wavelengths)
    lookups = context.frozen(_lookups)(solution, materialised(ray))

    series = Series(context, solution, SERIES_SPP)
    near, onward = series.estimate(lookups, samples, dr.opaque(mi.UInt32, 1))
    zero = dr.zeros(mi.Float, len(points))
    _, far = series.later_terms(onward, lookups.total + zero, zero, key)
    cached, error = (colours.triples(x)[0] + zero for x in (lookups.kept.radiance, near + far))
    return np.array(cached).T, np.array(error).T


def _face_sums(context: SceneContext, solution: Solution, mesh: Triangles) -> np.ndarray:
    """For each face: the sums of the cache's colour, of its error, and of that error's square."""
    corners = mesh.corners()
    normals = mesh.face_normals()
    sides = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1))
    ends = np.cumsum(sizes, dtype=float)
    total = min(SAMPLES_PER_VERTEX * len(mesh.vertices), MOST_SAMPLES)
    rng = np.random.default_rng(0)
    sums = np.zeros((len(mesh.faces), 7))
    for seed, first in enumerate(range(0, total, SAMPLES_PER_PASS)):
        index = np.arange(first, min(first + SAMPLES_PER_PASS, total))
        face = np.searchsorted(ends, (index + 0.5) / total * ends[-1])
        points = np.einsum("nc,ncx->nx", rng.dirichlet([1, 1, 1], len(face)), corners[face])
        cached, error = _sample(context, solution, points, normals[face], seed)
        for column, values in enumerate([*cached.T, *error.T, error.mean(axis=1) ** 2]):
            sums[:, column] += np.bincount(face, values, len(sums))
    return sums


def _at_vertices(mesh: Triangles, by_face: np.ndarray) -> np.ndarray:
    """For each vertex, the sum over its faces."""
    count = len(mesh.vertices)
    totals = [np.bincount(mesh.faces.ravel(), np.repeat(row, 3), count) for row in by_face.T]
    return np.array(totals).T


def _variance(sums: np.ndarray) -> np.ndarray:
    """That of the relative error which ``sums`` give. It is infinite without samples."""
    cached = sums[:, :3].mean(axis=1)
    return np.where(cached > 0, sums[:, 6] / (cached**2 + 1e-60), np.inf)


def relative_errors(context: SceneContext, solution: Solution, mesh: Triangles) -> np.ndarray:
    """For each vertex and channel, (true - cached) / cached of the smooth light.

    A vertex with noisy samples pools those of its neighbours, ring by ring. What noise is left
    then shrinks its correction, as in a Wiener filter.
    """
    sums = _at_vertices(mesh, _face_sums(context, solution, mesh))
    valence = _at_vertices(mesh, np.ones((len(mesh.faces), 1)))
    spread = sums
    variance = _variance(sums)
    for ring in range(1, POOLING_ROUNDS):
        spread = _at_vertices(mesh, (spread / np.maximum(valence, 1))[mesh.faces].mean(axis=1))
        is_noisy = variance > TOLERANCE**2
        sums = np.where(is_noisy[:, None], spread, sums)
        # After n steps, a random walk on a surface has spread over about 2 n + 1 times the area.
        variance = np.where(is_noisy, _variance(spread) / (2 * ring + 1), variance)
    errors = sums[:, 3:6] / (sums[:, :3] + 1e-30)
    found = errors.mean(axis=1) ** 2 - SIGNIFICANCE * variance
    signal = np.maximum(found, EXPECTED_ERROR**2)
    return np.maximum(errors * (signal / (signal + variance))[:, None], -1)
