"""The derivative of caustics that no path from the camera can find: those of point-like lamps.

Photons put their light and its derivative into cells, and paths from the camera read the cells.
In backward mode, the paths fill the cells with the adjoint, and the photons read them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.frozen import materialised
from neural_radiosity.caustics.hash_table import HashTable
from neural_radiosity.caustics.photon_map import (
    VOLUME_CODE,
    Cells,
    PhotonMap,
    cross_section,
    side_of,
)
from neural_radiosity.transport.bounce import MOST_BOUNCES, Bounce, survival_probability
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.samples import Dimension, Samples, mix, to_unit
from neural_radiosity.transport.scatter import Scatterer
from neural_radiosity.transport.specular import specular_chain

from .lobes import propagate
from .perturbations import Perturbation
from .photons import Photons, cell_tint

LEVEL = 1  # of the photon map's cells
ROULETTE_DEPTH = 2


def _cell(cells: Cells, position: mi.Point3f, normal: mi.Vector3f) -> tuple[mi.UInt64, mi.Float]:
    """The key of a point's cell, and the area of its tangent plane within that.

    In a medium, where the normal is zero, that is the cell's volume.
    """
    size = cells.size / 2**LEVEL
    point = cells.coordinates(position)[0] * 2**LEVEL
    offset = dr.dot(normal, point - dr.floor(point) - 0.5)
    in_medium = dr.all(normal == 0)
    measure = dr.square(size) * dr.select(in_medium, size, cross_section(normal, offset))
    level = dr.select(in_medium, mi.UInt32(VOLUME_CODE), LEVEL)
    return Cells.key(side_of(normal) > 0, level, point), measure


def _shifted(cells: Cells, seed: mi.UInt32) -> Cells:
    """At random, since a wall that lies on the cells' faces would get half of its area."""
    shift = mi.Vector3f([to_unit(mix(seed, axis)) for axis in range(3)])
    shifted = Cells(cells.center + cells.size * shift, cells.size)
    dr.make_opaque(shifted)
    return shifted


@dataclass
class LitCells:
    """The cells in which photons have landed."""

    photon_map: PhotonMap
    cells: Cells
    table: HashTable
    values: mi.Float  # three for each slot


@dr.syntax
def gather(
    context: SceneContext,
    lit: LitCells,
    bounce: Bounce,
    samples: Samples,
    bounces_left: mi.Int32,
    active: mi.Bool,
    evaluate: Callable[[mi.Spectrum], mi.Spectrum] = dr.detach,
) -> mi.Spectrum:
    """The sum of ``evaluate`` for the light of the cells that a path meets."""
    bounce = dr.copy(bounce)
    active = active & (bounces_left > 0)
    bounces_left = mi.Int32(bounces_left)
    throughput = mi.Spectrum(1)
    depth = mi.UInt32(0)
    total = mi.Spectrum(0)

    while dr.hint(active, label="caustic cells", exclude=[context, lit, samples, evaluate]):
        own = samples.fork(MOST_BOUNCES + depth)
        incident = specular_chain(context, bounce, own, active, bounces_left)
        query = incident.query
        throughput *= incident.weight
        bounces_left -= incident.arrival.bounces + 1

        key, measure = _cell(lit.cells, query.position, query.geometric_normal)
        slot, is_lit = lit.table.slot_of(key, incident.found())
        weight = throughput * cell_tint(query) / measure
        weight *= lit.photon_map.share_within(bounces_left)
        if dr.hint(lit.photon_map.volume_scale is not None, mode="scalar"):
            _, lobe = lit.photon_map.fluence_and_lobe(query, is_lit)
            weight *= dr.select(query.in_medium, lobe, 1)
        with dr.resume_grad():
            held = dr.gather(mi.Vector3f, lit.values, slot, is_lit)
            light = weight * context.channels.from_bands(held, query.wavelengths)
            total += evaluate(light & is_lit)

        si = interaction(context, incident.arrival.ray, incident.arrival.hit, incident.found())
        scatterer = Scatterer(context, si, medium=incident.arrival.medium)
        sample = own.line(Dimension.LOBE), own.square(Dimension.DIRECTION)
        bounce = scatterer.bounce(*sample, incident.found())
        throughput *= bounce.weight & ~bounce.delta
        depth += 1
        survival = survival_probability(throughput, mi.Float(1), depth >= ROULETTE_DEPTH)
        active = (own.line(Dimension.PATH_ROULETTE) < survival) & (dr.max(throughput) > 0)
        active &= (bounces_left > 0) & (depth < MOST_BOUNCES)
        throughput /= survival
    return total


class CausticDerivative:
    """Joins one pass of ``photons`` to paths from the camera."""

    def __init__(self, photons: Photons, photon_map: PhotonMap, seed: mi.UInt32) -> None:
        self.context = photons.context
        deposits = photons.deposits()
        self.light = deposits.light
        cells = _shifted(photon_map.cells, seed)
        key, _ = _cell(cells, deposits.position, deposits.normal)
        used = np.unique(np.array(key))
        table = HashTable.of(used, np.zeros((len(used), 4)))
        self.slots, _ = table.slot_of(key, mi.Bool(True))
        self.size = 3 * len(table.keys)
        dr.make_opaque(self.slots)
        self.lit = LitCells(photon_map, cells, table, self._sums(dr.detach(self.light)))
        self.attached_values = mi.Float(self.lit.values)
        with dr.resume_grad():
            dr.enable_grad(self.attached_values)

    def _sums(self, light: mi.Vector3f) -> mi.Float:
        sums = dr.zeros(mi.Float, self.size)
        for channel, value in enumerate(light & dr.isfinite(light)):
            dr.scatter_add(sums, value, 3 * self.slots + channel)
        dr.eval(sums)
        return sums

    def fill_cells(self) -> None:
        """Forward mode, before ``read``. The parameters keep their tangents."""
        with dr.resume_grad():
            dr.set_grad(self.attached_values, self._sums(propagate(self.light, None)))

    def empty_cells(self) -> None:
        """Backward mode, after ``read``."""
        with dr.resume_grad():
            adjoint = dr.gather(mi.Vector3f, dr.grad(self.attached_values), self.slots)
            propagate(self.light, adjoint)

    def read(
        self, start: Bounce, samples: Samples, bounces: mi.Int32, adjoint: mi.Spectrum | None
    ) -> mi.Spectrum:
        """``propagate`` for the change of the cells that paths from the camera meet."""
        lit = replace(self.lit, values=self.attached_values)
        evaluate = partial(propagate, adjoint=adjoint)
        return gather(self.context, lit, start, samples, bounces, mi.Bool(True), evaluate)

    def read_perturbed(
        self, perturbations: Iterable[Perturbation], samples: Samples, bounces: mi.Int32
    ) -> mi.Spectrum:
        """Light whose derivative is the change of those paths themselves."""
        total = mi.Spectrum(0)
        for each in perturbations:
            arguments = materialised((each.bounce, samples, bounces, each.is_active()))
            light = self.context.frozen(gather)(self.lit, *arguments)
            with dr.resume_grad():
                total += each.times(light)
        return total
