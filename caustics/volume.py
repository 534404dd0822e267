"""Caustics in media: photons add their tracks to cubic cells (Jarosz et al., 2011).

A cell has two entries: the sum of power times track length, and the first moment of the directions
in which that light scatters. They give the fluence, and a Henyey-Greenstein lobe.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part, grey, where
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import transmittance
from neural_radiosity.transport.media.tracking import coefficients, medium_point
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.specular import Arrival, specular_chain

from .hash_table import HashTable
from .photon_map import FINEST_LEVEL, VOLUME_CODE, Cells
from .tracer import PhotonBatch, start_photons

POINTS_PER_TRACK = 4
MOST_CELLS = 2**16  # that one pass may fill, which leaves eight points in each
PHASE_SAMPLES = 64  # from which the mean cosine of a phase function is taken


def _mean_cosine(medium: mi.MediumPtr, ray: mi.Ray3f, active: mi.Bool) -> mi.Float:
    point = medium_point(ray.o, -ray.d, ray.wavelengths, medium)

    def add(index: mi.UInt32, total: mi.Float) -> tuple[mi.UInt32, mi.Float]:
        u = (mi.Float(index) + 0.5) / PHASE_SAMPLES
        lobe = mi.Float(dr.brev(index)) * 2.0**-32
        phase = medium.phase_function()
        direction, *_ = phase.sample(mi.PhaseFunctionContext(None), point, lobe, u, active)
        return index + 1, total + dr.dot(direction, ray.d) / PHASE_SAMPLES

    start = (mi.UInt32(0), mi.Float(0))
    return dr.while_loop(start, lambda index, _: active & (index < PHASE_SAMPLES), add)[1]


class VolumeSums:
    """The tracks of some passes, in cells of one ``level``."""

    def __init__(self, context: SceneContext, cells: Cells, level: int) -> None:
        self.context = context
        self.cells = cells
        self.level = level
        self.table = HashTable.of(np.zeros(0), np.zeros((0, 4)))

    @staticmethod
    def finest_level(context: SceneContext, cells: Cells, batch: PhotonBatch) -> int:
        """That at which a pass of ``batch`` still has enough points in each cell."""
        for level in range(1, FINEST_LEVEL + 1):
            sums = VolumeSums(context, cells, level)
            sums.add(batch, 0)
            if len(sums.table.entries()[0]) > 2 * MOST_CELLS:
                return level - 1
        return FINEST_LEVEL

    def add(self, batch: PhotonBatch, number: int) -> None:
        context = self.context
        self.table = self.table.with_room(2 * POINTS_PER_TRACK * dr.width(batch))
        samples = batch.samples(dr.opaque(mi.UInt32, number))
        wavelengths = context.channels.sample(samples.line(Dimension.WAVELENGTH))
        bounce, emitted = start_photons(context, batch, samples, wavelengths)
        scale = dr.opaque(mi.Float, 2**self.level)

        def deposit(segment: Arrival, throughput: mi.Spectrum, samples: Samples) -> None:
            # Refraction scales radiance, which the chain carries, but not power.
            self._add_track(segment, emitted * throughput * dr.square(segment.eta), samples, scale)

        specular_chain(context, bounce, samples, dr.max(emitted) > 0, observer=deposit)
        dr.eval(self.table)

    @dr.syntax
    def _add_track(
        self, segment: Arrival, power: mi.Spectrum, samples: Samples, scale: mi.Float
    ) -> None:
        context = self.context
        ray = segment.ray
        medium = segment.medium
        active = segment.deflected & (medium != None)  # noqa: E711
        mean_cosine = mi.Float(0)
        if dr.hint(context.features.anisotropic_media, mode="scalar"):
            mean_cosine = where(active, lambda: _mean_cosine(medium, ray, active), mean_cosine)

        # Points thin out along the track as the light of a homogeneous medium does, and at least
        # so fast that few lie beyond the scene.
        _, extinction = coefficients(medium, ray, mi.Float(0), active & medium.is_homogeneous())
        rate = dr.maximum(dr.min(extinction), 0.01 / self.cells.size)
        reached = 1 - dr.exp(-rate * segment.hit.t)
        offset = samples.line(Dimension.ALPHA)

        # One loop for both entries, since a kernel can insert into a table in one place only.
        entries = 2 if context.features.anisotropic_media else 1
        index = mi.UInt32(0)
        while dr.hint(
            active & (index < entries * POINTS_PER_TRACK),
            label="photon track",
            exclude=[self, context, segment, samples, ray, medium],
        ):
            stratum = mi.Float(index % POINTS_PER_TRACK)
            t = -dr.log(1 - reached * (stratum + offset) / POINTS_PER_TRACK) / rate
            length = reached * dr.exp(rate * t) / (rate * POINTS_PER_TRACK)
            passed = transmittance(context, medium, ray, t, samples.lane_key())
            light = context.channels.to_bands(finite_part(power * passed * length), ray.wavelengths)
            moment = grey(light) * mean_cosine * ray.d

            point, in_reach = self.cells.coordinates(ray(t))
            entry = index // POINTS_PER_TRACK
            key = Cells.key(False, VOLUME_CODE, point * scale) | mi.UInt64(entry)
            value = dr.select(entry == 0, mi.Vector3f(light), moment)
            self.table.add(key, mi.Vector4f(*value, 0), in_reach)
            index += 1
