"""The derivative of caustics that no path from the camera can find: those of point-like lamps.

Photons put the derivative of their light into cells, and paths from the camera read the cells.
In backward mode, the paths fill the cells with the adjoint, and the photons read them.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part
from neural_radiosity.caustics.hash_table import HashTable
from neural_radiosity.caustics.photon_map import Cells, PhotonMap, cross_section, side_of
from neural_radiosity.caustics.projection import ProjectionMap
from neural_radiosity.caustics.tracer import (
    PhotonBatch,
    emit_photons,
    smooth_reflectance,
    start_photons,
    trace_photons,
)
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.bounce import (
    MOST_BOUNCES,
    Bounce,
    specular_bounce,
    survival_probability,
)
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import cost_of
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.samples import Dimension, Samples, mix, to_unit
from neural_radiosity.transport.scatter import Scatterer
from neural_radiosity.transport.sharp_part import is_uncached
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import Incident, specular_chain

from .lobes import AttachedObjects, delta_weight, propagate, relative

LEVEL = 1  # of the photon map's cells
LONGEST_CHAIN = 12  # later bounces of a photon add no derivative
ROULETTE_DEPTH = 2


def _cell(cells: Cells, position: mi.Point3f, normal: mi.Vector3f) -> tuple[mi.UInt64, mi.Float]:
    """The key of a point's cell, and the area of its tangent plane within that."""
    point = cells.coordinates(position)[0] * 2**LEVEL
    offset = dr.dot(normal, point - dr.floor(point) - 0.5)
    area = cross_section(normal, offset) * dr.square(cells.size / 2**LEVEL)
    return Cells.key(side_of(normal) > 0, LEVEL, point), area


def _chain_factor(
    context: SceneContext,
    attached: AttachedObjects,
    batch: PhotonBatch,
    incident: Incident,
    samples: Samples,
) -> mi.Spectrum:
    """One, with the derivative of the logarithm of each photon's power. It replays their chains."""
    wavelengths = incident.query.wavelengths
    with dr.resume_grad():
        bounce, power = start_photons(context, batch, samples, wavelengths)
        factor = relative(power)
    bounce = dr.detach(bounce)
    bounces = mi.Int32(0)
    is_straight = mi.Bool(True)
    for depth in range(LONGEST_CHAIN):
        active = incident.found() & (bounces < incident.arrival.bounces)
        dr.eval(active, bounce, bounces, is_straight)
        if not dr.any(active):
            break
        si = context.intersect(bounce.ray, active)
        own = samples.fork(dr.opaque(mi.UInt32, depth))
        sample = own.line(Dimension.LOBE), own.square(Dimension.DIRECTION)
        bounce = specular_bounce(context, si, bounce, sample, is_uncached(context, si))
        drawn, _ = si.bsdf().sample(mi.BSDFContext(), si, *sample, active)
        is_rough = active & mi.has_flag(drawn.sampled_type, mi.BSDFFlags.Glossy)
        with dr.resume_grad():
            value = si.bsdf().eval(mi.BSDFContext(), si, si.to_local(bounce.ray.d), is_rough)
            weight = dr.select(is_rough, value, delta_weight(si, attached, sample, active))
            factor = dr.select(active, factor * relative(weight), factor)
            # Paths from the camera reach the lamp from rough glass, and have the derivative so far.
            factor = dr.select(is_rough & is_straight, 1, factor)
            dr.schedule(factor)
        is_straight &= bounce.null
        bounces += cost_of(context, bounce)
    return factor


def _photons(
    context: SceneContext, attached: AttachedObjects, batch: PhotonBatch, number: mi.UInt32
) -> tuple[mi.Vector3f, mi.Point3f, mi.Vector3f]:
    """The light of each photon, with its derivative; its position; and its side's normal."""
    incident, power, samples = emit_photons(context, batch, number)
    query = incident.query
    arrival = incident.arrival
    lamp = dr.gather(mi.EmitterPtr, context.scene.emitters_dr(), batch.lamp)
    counts = mi.has_flag(lamp.flags(), mi.EmitterFlags.Delta) & arrival.deflected & ~query.in_medium
    is_known = attached.is_known(interaction(context, arrival.ray, arrival.hit), query.albedo)
    factor = _chain_factor(context, attached, batch, incident, samples)
    scale = finite_part(power / _cell_tint(query)) & counts
    viewer = samples.square(Dimension.PHOTON_VIEWER)
    with dr.resume_grad():
        reflected, behind = smooth_reflectance(context, arrival, viewer)
        reflected = dr.select(is_known, dr.detach(reflected), reflected)
        light = context.channels.to_bands(scale * factor * reflected, query.wavelengths)
    normal = dr.select(behind, -query.geometric_normal, query.geometric_normal)
    return light, query.position, normal


def _shifted(cells: Cells, seed: mi.UInt32) -> Cells:
    """At random, since a wall that lies on the cells' faces would get half of its area."""
    shift = mi.Vector3f([to_unit(mix(seed, axis)) for axis in range(3)])
    shifted = Cells(cells.center + cells.size * shift, cells.size)
    dr.make_opaque(shifted)
    return shifted


def _cell_tint(query: Query) -> mi.Spectrum:
    """What the light in a cell is divided by. Black paint has a derivative too."""
    return dr.maximum(tint(query), 0.01)


def _aimed_batch(context: SceneContext, solution: Solution) -> PhotonBatch:
    viewpoint = Viewpoint.of(context.scene, context.scene.sensors())
    projection = ProjectionMap(context, solution.bounds, viewpoint)
    importance = np.zeros(())
    for pilot in (projection.batch(), projection.batch(projection.towards_specular_shapes())):
        hits = context.frozen(trace_photons)(pilot, dr.opaque(mi.UInt32, 0))
        importance = importance + projection.importance(pilot, [hits])
    return projection.batch(importance if importance.any() else None)


@dataclass
class CausticDerivative:
    """One pass of photons, and the cells in which they have landed."""

    context: SceneContext
    photon_map: PhotonMap
    cells: Cells
    light: mi.Vector3f  # of each photon, with its derivative
    slots: mi.UInt32
    table: HashTable
    values: mi.Float  # three for each slot. They are zero, and only their gradient matters.

    @staticmethod
    def trace(
        context: SceneContext, solution: Solution, attached: AttachedObjects, seed: mi.UInt32
    ) -> CausticDerivative:
        photon_map = solution.photon_map
        assert isinstance(photon_map, PhotonMap)
        batch = _aimed_batch(context, solution)
        light, position, normal = _photons(context, attached, batch, seed)
        cells = _shifted(photon_map.cells, seed)
        key, _ = _cell(cells, position, normal)
        table = HashTable.of(np.array(key), np.zeros((len(key), 4)))
        slots, _ = table.slot_of(key, mi.Bool(True))
        values = dr.zeros(mi.Float, 3 * len(table.keys))
        dr.make_opaque(slots, values)
        with dr.resume_grad():
            dr.enable_grad(values)
        return CausticDerivative(context, photon_map, cells, light, slots, table, values)

    def fill_cells(self) -> None:
        """Forward mode, before ``gather``. The parameters keep their tangents."""
        sums = dr.zeros(mi.Float, len(self.values))
        with dr.resume_grad():
            for channel, value in enumerate(finite_part(propagate(self.light, None))):
                dr.scatter_add(sums, value, 3 * self.slots + channel)
            dr.set_grad(self.values, sums)

    def empty_cells(self) -> None:
        """Backward mode, after ``gather``."""
        with dr.resume_grad():
            adjoint = dr.gather(mi.Vector3f, dr.grad(self.values), self.slots)
            propagate(self.light, adjoint)

    @dr.syntax
    def gather(
        self, bounce: Bounce, samples: Samples, bounces: int, adjoint: mi.Spectrum | None
    ) -> mi.Spectrum:
        """``propagate`` for the cells that a path of so many ``bounces`` meets."""
        context = self.context
        active = mi.Bool(True)
        bounces_left = mi.Int32(bounces)
        throughput = mi.Spectrum(1)
        depth = mi.UInt32(0)
        derivative = mi.Spectrum(0)

        while dr.hint(active, label="caustic adjoint", exclude=[self, context, samples, adjoint]):
            own = samples.fork(MOST_BOUNCES + depth)
            incident = specular_chain(context, bounce, own, active, bounces_left)
            query = incident.query
            throughput *= incident.weight
            bounces_left -= incident.arrival.bounces + 1

            key, area = _cell(self.cells, query.position, query.geometric_normal)
            slot, is_lit = self.table.slot_of(key, incident.found() & ~query.in_medium)
            weight = throughput * _cell_tint(query) / area
            weight *= self.photon_map.share_within(bounces_left)
            with dr.resume_grad():
                held = dr.gather(mi.Vector3f, self.values, slot, is_lit)
                light = weight * context.channels.from_bands(held, query.wavelengths)
                derivative += propagate(light & is_lit, adjoint)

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
        return derivative
