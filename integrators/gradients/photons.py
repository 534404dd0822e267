"""One pass of photons from point-like lamps, and the derivative of the light that they deposit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part
from neural_radiosity.base.frozen import materialised
from neural_radiosity.caustics.projection import ProjectionMap
from neural_radiosity.caustics.tracer import (
    PhotonBatch,
    smooth_reflectance,
    start_photons,
    trace_photons,
)
from neural_radiosity.nn.field import Query
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.depth import UNBOUNDED
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.media.tracking import coefficients
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import Incident, follow_specular_chain

from .lobes import AttachedObjects, relative
from .perturbations import Perturbations, carried_surface
from .vertices import sample_vertex


@dataclass
class Deposits:
    """Where photons landed, and their light as ``PhotonMap`` holds it."""

    position: mi.Point3f
    normal: mi.Vector3f  # of the side that they light; zero in a medium
    light: mi.Vector3f

    @staticmethod
    def joined(parts: list[Deposits]) -> Deposits:
        def column(name: str) -> list[mi.Float]:
            return [dr.concat([getattr(part, name)[i] for part in parts]) for i in range(3)]

        with dr.resume_grad():
            light = mi.Vector3f(column("light"))
        return Deposits(mi.Point3f(column("position")), mi.Vector3f(column("normal")), light)


def cell_tint(query: Query) -> mi.Spectrum:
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


class Photons:
    """The photons of one pass.

    A camera path can reach a lamp from rough glass, and so finds what that deflects first.
    Mitsuba's integrators then have all of its derivative. Our adjoint has it only up to that glass,
    since it reads the cache from there on: give ``after_rough_glass`` to have the rest here.
    """

    def __init__(
        self,
        context: SceneContext,
        solution: Solution,
        attached: AttachedObjects,
        seed: mi.UInt32,
        after_rough_glass: bool,
    ) -> None:
        self.context = context
        self.attached = attached
        self.bounds = solution.bounds
        self.after_rough_glass = after_rough_glass
        batch = _aimed_batch(context, solution)
        self.samples = batch.samples(seed)
        wavelengths = context.channels.sample(self.samples.line(Dimension.WAVELENGTH))
        lamp = dr.gather(mi.EmitterPtr, context.scene.emitters_dr(), batch.lamp)
        self.from_delta_lamp = mi.has_flag(lamp.flags(), mi.EmitterFlags.Delta)
        with dr.resume_grad():
            self.start, power = start_photons(context, batch, self.samples, wavelengths)
            self.power = power & self.from_delta_lamp
            dr.eval(self.start, self.power)

    def deposits(self) -> Deposits:
        """The caustics, with their derivative."""
        return Deposits.joined([self._unperturbed(), *self._perturbed()])

    def _unperturbed(self) -> Deposits:
        """With the derivative of the lamps' power, and of what the photons land on."""
        incident = self._chain(dr.detach(self.start), self.samples, self.from_delta_lamp)
        arrival = incident.arrival
        counts = arrival.deflected & (~arrival.roughly | self.after_rough_glass)
        with dr.resume_grad():
            power = dr.select(arrival.roughly, dr.detach(self.power), self.power) & counts
        return self._deposit(incident, power, attach=True)

    def _perturbed(self) -> Iterator[Deposits]:
        """No light, but the derivative of the way between the lamp and the landing."""
        context = self.context
        attached = self.attached
        if not attached.changes_paths():
            return
        start, samples = materialised((dr.detach(self.start), self.samples.fork(1)))
        limit = dr.opaque(mi.Int32, UNBOUNDED)
        vertex = context.frozen(sample_vertex)(start, samples, limit, True)
        vertex.weight *= dr.detach(self.power)
        deflected, roughly = vertex.deflection(context)
        perturbations = Perturbations(
            context, attached, vertex, self.start.ray, self.samples.fork(2), self.bounds
        )
        for each in perturbations:
            incident = self._chain(each.bounce, self.samples.fork(3), each.is_active())
            is_found = dr.select(deflected, roughly, incident.arrival.roughly)
            is_found &= ~(vertex.deflected & self.after_rough_glass)
            counts = (deflected | incident.arrival.deflected) & ~is_found
            yield self._deposit(incident, each.times(mi.Spectrum(1) & counts), attach=False)

    def _chain(self, bounce: Bounce, samples: Samples, active: mi.Bool) -> Incident:
        return self.context.frozen(follow_specular_chain)(*materialised((bounce, samples, active)))

    def _deposit(self, incident: Incident, power: mi.Spectrum, attach: bool) -> Deposits:
        context = self.context
        query = incident.query
        arrival = incident.arrival
        # Refraction scales radiance, which the chain carries, but not power.
        scale = finite_part(incident.weight * dr.square(arrival.eta) / cell_tint(query))
        with dr.resume_grad() if attach else dr.suspend_grad():
            reflected, behind = self._reflectance(incident)
        with dr.resume_grad():
            light = context.channels.to_bands(power * scale * reflected, query.wavelengths)
        normal = dr.select(behind, -query.geometric_normal, query.geometric_normal)
        return Deposits(query.position, normal, light)

    def _reflectance(self, incident: Incident) -> tuple[mi.Spectrum, mi.Bool]:
        """What turns a photon's power into the light of a cell, and whether that is behind it."""
        context = self.context
        arrival = dr.copy(incident.arrival)
        arrival.deflected = incident.found()
        viewer = self.samples.square(Dimension.PHOTON_VIEWER)
        with dr.suspend_grad():
            si = interaction(context, arrival.ray, arrival.hit)
        reflected, behind = smooth_reflectance(context, si, arrival, viewer)
        is_known = self.attached.is_known(si, incident.query.albedo)
        reflected = dr.select(is_known, dr.detach(reflected), reflected)
        if self.attached.shapes:  # a surface that stretches spreads its light
            carried = carried_surface(context, arrival.ray, incident.found())
            area = dr.norm(dr.cross(carried.dp_du, carried.dp_dv))
            reflected *= dr.select(area > 0, 2 - relative(mi.Spectrum(area)), 1)
        if context.features.photons_in_media:
            collides = incident.query.in_medium
            sigma_s, _ = coefficients(arrival.medium, arrival.ray, arrival.hit.t, collides)
            fluence = relative(sigma_s) * finite_part(dr.rcp(dr.detach(sigma_s)))
            reflected = dr.select(collides, fluence, reflected)
        return finite_part(reflected), behind
