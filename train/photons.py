"""Sends light from small lamps, mostly where it has been seen to make caustics."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import grey
from neural_radiosity.base.replay import own_copy, own_kernel
from neural_radiosity.nn.caustics import tint
from neural_radiosity.nn.model import Model
from neural_radiosity.transport.lamps import Target, emit, is_small
from neural_radiosity.transport.media import interaction, medium_around, vacuum
from neural_radiosity.transport.rhs import Arrival, Incidence, follow_specular_chain
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.scatter import Bounce
from neural_radiosity.transport.split import Split, sharp_lobe
from neural_radiosity.transport.surface import has_lobe

from .origins import Eye

PHOTONS_PER_PASS = 2**17
AIM_CELLS = 2**13  # of all lamps together
AIM, OTHER, VIEW = range(8, 11)  # dimensions that a chain leaves free
FARTHEST_GLASS = 4.0  # from the scene's centre, in radii


@dataclass
class Volley:
    """The photons of a pass. Each lamp's aim is cut into square cells, with a few photons each."""

    lamp: mi.UInt32
    corner: mi.Point2f
    cell: mi.UInt32
    rank: mi.UInt32  # within its cell
    count: mi.UInt32  # of its cell
    side: mi.Float  # of a cell
    target: Target
    eye: Eye


@dataclass
class Landings:
    """Where photons met a cached surface."""

    position: mi.Point3f
    facing: mi.Vector3f
    light: mi.Vector3f  # as ``Caustics`` holds it; zero unless it was bent on the way
    power: mi.Float  # bent or not


def _start(
    scene: mi.Scene, split: Split, volley: Volley, samples: Samples
) -> tuple[Bounce, mi.Spectrum]:
    emitter = dr.gather(mi.EmitterPtr, scene.emitters_dr(), volley.lamp)
    aim = volley.corner + volley.side * samples.square(AIM)
    ray, power = emit(scene, emitter, volley.target, aim, samples.square(OTHER))
    medium = vacuum()
    if split.handling.media:
        medium = medium_around(scene, ray.o, volley.eye.position, volley.eye.medium)
    return Bounce.along(ray, medium), power * dr.square(volley.side) / mi.Float(volley.count)


def send(
    scene: mi.Scene, split: Split, volley: Volley, number: mi.UInt32
) -> tuple[Incidence, mi.Spectrum, Samples]:
    """Where the photons of pass ``number`` come to rest, and their power there."""
    # The passes carry on one sequence, so each cell's photons stay evenly spread.
    index = volley.rank + number * volley.count
    samples = Samples.member(mi.UInt32(0), volley.cell, index, volley.count)
    bounce, power = own_kernel(partial(_start, scene, split, volley), samples)
    incidence = follow_specular_chain(scene, split, bounce, samples, dr.max(power) > 0)
    # Refraction scales radiance, which the chain carries, but not power.
    return incidence, power * incidence.weight * dr.square(incidence.arrival.eta), samples


def _reflected(split: Split, arrival: Arrival, sample: mi.Point2f) -> tuple[mi.Spectrum, mi.Bool]:
    """The smooth part of the BSDF for a random viewer, and whether that one is behind it."""
    si = interaction(split, arrival.ray, arrival.hit)
    incoming, cosine = mi.Vector3f(si.wi), dr.abs_dot(si.n, arrival.ray.d)
    translucent = has_lobe(si, mi.BSDFFlags.DiffuseTransmission | mi.BSDFFlags.GlossyTransmission)
    behind = translucent & (sample.x < 0.5)
    sample = mi.Point2f(
        dr.select(translucent, 2 * sample.x - dr.floor(2 * sample.x), sample.x), sample.y
    )
    side = dr.select(behind, -incoming.z, incoming.z)
    si.wi = dr.mulsign(mi.warp.square_to_cosine_hemisphere(sample), side)
    value, pdf = si.bsdf().eval_pdf(mi.BSDFContext(), si, incoming, arrival.bent)
    glossy = has_lobe(si, mi.BSDFFlags.Glossy) & arrival.bent
    sharp, _ = sharp_lobe(split.lobe_threshold(si), si, incoming, value, pdf, glossy)
    # The BSDF's value holds the shading normal's cosine, and a photon's density the true one's.
    smooth = (value - sharp) / dr.maximum(cosine, 0.2 * dr.abs(incoming.z))
    return smooth * dr.select(translucent, 2.0, 1.0), behind


def land(scene: mi.Scene, split: Split, volley: Volley, number: mi.UInt32) -> Landings:
    incidence, power, samples = send(scene, split, volley, number)
    query, arrival = incidence.query, incidence.arrival
    reflected, behind = _reflected(split, arrival, samples.square(VIEW))
    # Black parts of a texture still need light, or they would darken the cells that they share.
    light = power * dr.select(tint(query) > 1e-3, reflected / tint(query), dr.inv_pi)
    light &= arrival.bent & dr.any(query.facing != 0) & dr.isfinite(light)
    colour = mi.Vector3f([light[i % len(light)] for i in range(3)])
    facing = dr.select(behind, -query.facing, query.facing)
    return Landings(query.position, facing, colour, grey(power & dr.isfinite(power)))


def _target(scene: mi.Scene, model: Model) -> Target:
    """A ball around the shapes that may bend light, as far as they are near the scene."""
    center, reach = np.ravel(model.center), FARTHEST_GLASS * model.radius[0]
    bending = mi.BSDFFlags.Delta | mi.BSDFFlags.Glossy
    boxes = [
        shape.bbox()
        for shape in scene.shapes()
        if shape.bsdf() is None or shape.bsdf().flags() & bending
    ]
    corners = [corner for box in boxes if box.valid() for corner in (box.min, box.max)]
    corners = np.clip(np.array(corners or [center]), center - reach, center + reach)
    low, high = corners.min(axis=0), corners.max(axis=0)
    radius = max(np.linalg.norm(high - low) / 2, 1e-3 * reach)
    return Target(mi.Point3f(((low + high) / 2).tolist()), mi.Float(float(radius)))


class Aim:
    """Shares a pass's photons among the lamps and their cells."""

    def __init__(self, scene: mi.Scene, model: Model, eye: Eye) -> None:
        small = is_small(Split.of(model), scene.emitters_dr())
        self.lamps = np.flatnonzero(np.broadcast_to(np.array(small), len(scene.emitters())))
        self.side = max(1, math.isqrt(AIM_CELLS // max(1, len(self.lamps))))
        self.cells = len(self.lamps) * self.side**2
        self.target, self.eye = _target(scene, model), eye

    def volley(self, worth: np.ndarray | None = None) -> Volley:
        """Photons in proportion to each cell's ``worth``, and at least one."""
        grid = np.ones(self.cells) if worth is None else worth
        grid = np.pad(grid.reshape(-1, self.side, self.side), ((0, 0), (1, 1), (1, 1)))
        # A rim of glass may have slipped between a cell's first photons.
        windows = np.lib.stride_tricks.sliding_window_view(grid, (3, 3), axis=(1, 2))
        shares = np.cumsum(np.maximum(windows[..., 1, 1], 0.2 * windows.max(axis=(-2, -1))))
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
        volley = Volley(lamp, corner, cell, rank, count, side, self.target, self.eye)
        dr.make_opaque(volley)
        return volley

    def worth(self, volley: Volley, passes: list[Landings]) -> np.ndarray:
        """The root mean square of the light that each cell has brought."""
        cell, count = np.asarray(volley.cell), np.asarray(volley.count)
        squares = sum(np.square(np.array(each.light, float).sum(axis=0)) for each in passes)
        return np.sqrt(np.bincount(cell, squares * count, self.cells))
