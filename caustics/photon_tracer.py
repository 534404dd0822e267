"""Traces photons from small lamps, mostly in the directions that make caustics."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, finite_part, grey, own_copy
from neural_radiosity.base.frozen import shared_kernel
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import Eye, interaction, medium_around, vacuum
from neural_radiosity.transport.rhs import Arrival, Incident, follow_specular_chain
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.scatter import Bounce
from neural_radiosity.transport.sharp_part import lobe_threshold, sharp_lobe
from neural_radiosity.transport.small_lamps import (
    Target,
    aim_at,
    emit,
    small_lamps,
    specular_boxes,
    target_around,
)
from neural_radiosity.transport.solution import GridBounds
from neural_radiosity.transport.surface import has_lobe

PHOTONS_PER_PASS = 2**17  # a few steps' time, so that passes fit between steps
PROJECTION_CELLS = 2**13  # of all lamps together, so an even pass has 16 photons in each
NEIGHBOUR_SHARE = 0.2  # of a cell's importance; a rim of glass may slip between the first photons
LEAST_COSINE = 0.2  # of the shading normal's; bounds the weight of a grazing photon


@dataclass
class PhotonBatch:
    """The photons of a pass. Each lamp's projection map has square cells, with a few each."""

    lamp: mi.UInt32
    corner: mi.Point2f
    cell: mi.UInt32
    rank: mi.UInt32  # within its cell
    count: mi.UInt32  # of its cell
    side: mi.Float  # of a cell
    target: Target
    eye: Eye


@dataclass
class PhotonHits:
    """Where photons met a cached surface."""

    position: mi.Point3f
    normal: mi.Vector3f
    light: mi.Vector3f  # as ``PhotonMap`` holds it; zero unless it was deflected on the way
    power: mi.Float  # deflected or not


def _start(
    context: SceneContext, batch: PhotonBatch, samples: Samples
) -> tuple[Bounce, mi.Spectrum]:
    emitter = dr.gather(mi.EmitterPtr, context.scene.emitters_dr(), batch.lamp)
    aim = batch.corner + batch.side * samples.square(Dimension.PHOTON_AIM)
    origin = samples.square(Dimension.PHOTON_ORIGIN)
    wavelengths = context.channels.sample(samples.line(Dimension.WAVELENGTH))
    ray, power = emit(context.scene, emitter, batch.target, aim, origin, wavelengths)
    medium = vacuum()
    if context.features.media:
        medium = medium_around(context.scene, ray.o, batch.eye.position, batch.eye.medium)
    return Bounce.along(ray, medium), power * dr.square(batch.side) / mi.Float(batch.count)


def emit_photons(
    context: SceneContext, batch: PhotonBatch, number: mi.UInt32
) -> tuple[Incident, mi.Spectrum, Samples]:
    """Where the photons of pass ``number`` come to rest, and their power there."""
    # The passes carry on one sequence, so each cell's photons stay evenly spread.
    index = batch.rank + number * batch.count
    samples = Samples.member(mi.UInt32(0), batch.cell, index, batch.count)
    bounce, power = shared_kernel(partial(_start, context, batch), samples)
    incident = follow_specular_chain(context, bounce, samples, dr.max(power) > 0)
    # Refraction scales radiance, which the chain carries, but not power.
    return incident, power * incident.weight * dr.square(incident.arrival.eta), samples


def _reflected(
    context: SceneContext, arrival: Arrival, sample: mi.Point2f
) -> tuple[mi.Spectrum, mi.Bool]:
    """The smooth part of the BSDF for a random viewer, and whether that one is behind it."""
    si = interaction(context, arrival.ray, arrival.hit)
    incoming, cosine = mi.Vector3f(si.wi), dr.abs_dot(si.n, arrival.ray.d)
    translucent = has_lobe(si, mi.BSDFFlags.DiffuseTransmission | mi.BSDFFlags.GlossyTransmission)
    behind = translucent & (sample.x < 0.5)
    sample = mi.Point2f(
        dr.select(translucent, 2 * sample.x - dr.floor(2 * sample.x), sample.x), sample.y
    )
    side = dr.select(behind, -incoming.z, incoming.z)
    si.wi = dr.mulsign(mi.warp.square_to_cosine_hemisphere(sample), side)
    value, pdf = si.bsdf().eval_pdf(mi.BSDFContext(), si, incoming, arrival.deflected)
    glossy = has_lobe(si, mi.BSDFFlags.Glossy) & arrival.deflected
    sharp, _ = sharp_lobe(lobe_threshold(context, si), si, incoming, (value, pdf), glossy)
    # The BSDF's value holds the shading normal's cosine, and a photon's density the true one's.
    smooth = (value - sharp) / dr.maximum(cosine, LEAST_COSINE * dr.abs(incoming.z))
    return smooth * dr.select(translucent, 2.0, 1.0), behind


def trace_photons(context: SceneContext, batch: PhotonBatch, number: mi.UInt32) -> PhotonHits:
    incident, power, samples = emit_photons(context, batch, number)
    query, arrival = incident.query, incident.arrival
    reflected, behind = _reflected(context, arrival, samples.square(Dimension.PHOTON_VIEWER))
    # Black parts of a texture still need light, or they would darken the cells that they share.
    light = finite_part(power * dr.select(tint(query) > 1e-3, reflected / tint(query), dr.inv_pi))
    light &= arrival.deflected & ~query.in_medium
    normal = dr.select(behind, -query.geometric_normal, query.geometric_normal)
    power = context.channels.relative(finite_part(power), query.wavelengths)
    bands = context.channels.to_bands(light, query.wavelengths)
    hits = PhotonHits(query.position, normal, bands, grey(power))
    dr.eval(hits)
    return hits


class ProjectionMap:
    """Shares a pass's photons among the lamps and their directions (Jensen, 2001)."""

    def __init__(self, context: SceneContext, bounds: GridBounds, eye: Eye) -> None:
        self.lamps = small_lamps(context)
        self.side = max(1, math.isqrt(PROJECTION_CELLS // max(1, len(self.lamps))))
        self.cells = len(self.lamps) * self.side**2
        self.scene, self.boxes = context.scene, specular_boxes(context.scene)
        self.target, self.eye = target_around(self.boxes, bounds), eye

    def towards_specular_shapes(self) -> np.ndarray:
        """An importance of 1 in the cells through which each lamp sees such a shape's centre."""
        importance, emitters = (
            np.zeros((len(self.lamps), self.side, self.side)),
            self.scene.emitters(),
        )
        centers = mi.Point3f(columns(self.boxes.mean(axis=1))) if len(self.boxes) else 0
        for cells, lamp in zip(importance, self.lamps.tolist(), strict=True):
            aim = np.nan_to_num(np.array(aim_at(emitters[lamp], self.target, centers)))
            column, row = np.clip((aim * self.side).astype(int), 0, self.side - 1)
            cells[row, column] = 1
        return importance.ravel()

    def batch(self, importance: np.ndarray | None = None) -> PhotonBatch:
        """Photons in proportion to each cell's ``importance``, and at least one."""
        grid = np.ones(self.cells) if importance is None else importance
        grid = np.pad(grid.reshape(-1, self.side, self.side), ((0, 0), (1, 1), (1, 1)))
        windows = np.lib.stride_tricks.sliding_window_view(grid, (3, 3), axis=(1, 2))
        shares = np.cumsum(
            np.maximum(windows[..., 1, 1], NEIGHBOUR_SHARE * windows.max(axis=(-2, -1)))
        )
        spare = max(PHOTONS_PER_PASS - self.cells, 0)
        counts = 1 + np.diff(np.rint(shares / shares[-1] * spare).astype(int), prepend=0)
        cell = np.repeat(np.arange(self.cells), counts)
        rank = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
        lamp, row, column = np.unravel_index(cell, (len(self.lamps), self.side, self.side))
        lamp, row, column, cell, rank, count = (
            own_copy(values, mi.UInt32)
            for values in (self.lamps[lamp], row, column, cell, rank, counts[cell])
        )
        side = dr.opaque(mi.Float, 1 / self.side)
        corner = mi.Point2f(mi.Float(column), mi.Float(row)) * side
        batch = PhotonBatch(lamp, corner, cell, rank, count, side, self.target, self.eye)
        dr.make_opaque(batch)
        return batch

    def importance(self, batch: PhotonBatch, passes: list[PhotonHits]) -> np.ndarray:
        """The root mean square of the light that each cell has brought."""
        cell, count = np.asarray(batch.cell), np.asarray(batch.count)
        squares = sum(np.square(np.array(each.light, float).sum(axis=0)) for each in passes)
        return np.sqrt(np.bincount(cell, squares * count, self.cells))
