"""The photon tracer: from small lamps, along a specular chain, to the first cached surface."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import finite_part, grey
from neural_radiosity.base.frozen import shared_kernel
from neural_radiosity.nn.networks import tint
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.collisions import interaction
from neural_radiosity.transport.media.surroundings import Viewpoint, medium_around, vacuum
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.sharp_part import (
    has_traced_transmission,
    lobe_threshold,
    sharp_lobe,
)
from neural_radiosity.transport.specular import Arrival, Incident, follow_specular_chain
from neural_radiosity.transport.surface import has_lobe

from .emission import Target, emit

PHOTONS_PER_PASS = 2**17  # a few steps' time, so that passes fit between steps
# Bounds the weight of a grazing photon: its true cosine counts as at least this share of the
# shading normal's.
LEAST_COSINE = 0.2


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
    viewpoint: Viewpoint

    def samples(self, number: mi.UInt32, seed: mi.UInt32 | int = 0) -> Samples:
        """Those of pass ``number``. The passes continue one sequence, so they stay stratified."""
        index = self.rank + number * self.count
        return Samples.member(mi.UInt32(seed), self.cell, index, self.count)


@dataclass
class PhotonHits:
    """Where photons met a cached surface."""

    position: mi.Point3f
    normal: mi.Vector3f
    light: mi.Vector3f  # as ``PhotonMap`` holds it; zero unless it was deflected on the way
    power: mi.Float  # deflected or not
    scattered: mi.Float  # that of a deflected photon which collided in a medium instead
    bounces: mi.Int32

    def strength(self) -> np.ndarray:
        """What each photon brings to the caustics, on surfaces or in media."""
        on_surface = np.pi * np.array(self.light, float).mean(axis=0)
        return on_surface + np.array(self.scattered)


def start_photons(
    context: SceneContext, batch: PhotonBatch, samples: Samples, wavelengths: mi.Spectrum
) -> tuple[Bounce, mi.Spectrum]:
    """The first ray of each photon, and its power."""
    emitter = dr.gather(mi.EmitterPtr, context.scene.emitters_dr(), batch.lamp)
    aim = batch.corner + batch.side * samples.square(Dimension.PHOTON_AIM)
    origin = samples.square(Dimension.PHOTON_ORIGIN)
    ray, power = emit(context.scene, emitter, batch.target, aim, origin, wavelengths)
    medium = vacuum()
    if context.features.media:
        medium = medium_around(context.scene, ray.o, batch.viewpoint)
    return Bounce.along(ray, medium), power * dr.square(batch.side) / mi.Float(batch.count)


def emit_photons(
    context: SceneContext, batch: PhotonBatch, number: mi.UInt32
) -> tuple[Incident, mi.Spectrum, Samples]:
    """Where the photons of pass ``number`` come to rest, and their power there."""
    samples = batch.samples(number)
    wavelengths = context.channels.sample(samples.line(Dimension.WAVELENGTH))
    bounce, power = shared_kernel(partial(start_photons, context, batch), samples, wavelengths)
    incident = follow_specular_chain(context, bounce, samples, dr.max(power) > 0)
    # Refraction scales radiance, which the chain carries, but not power.
    return incident, power * incident.weight * dr.square(incident.arrival.eta), samples


def smooth_reflectance(
    context: SceneContext, si: mi.SurfaceInteraction3f, arrival: Arrival, sample: mi.Point2f
) -> tuple[mi.Spectrum, mi.Bool]:
    """The smooth part of the BSDF for a random viewer, and whether that one is behind it."""
    si = mi.SurfaceInteraction3f(si)
    incoming = mi.Vector3f(si.wi)
    cosine = dr.abs_dot(si.n, arrival.ray.d)
    translucent = has_lobe(si, mi.BSDFFlags.DiffuseTransmission | mi.BSDFFlags.GlossyTransmission)
    translucent &= ~has_traced_transmission(context, si)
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
    query = incident.query
    arrival = incident.arrival
    si = interaction(context, arrival.ray, arrival.hit)
    viewer = samples.square(Dimension.PHOTON_VIEWER)
    reflected, behind = smooth_reflectance(context, si, arrival, viewer)
    # Black parts of a texture still need light, or they would darken the cells that they share.
    light = finite_part(power * dr.select(tint(query) > 1e-3, reflected / tint(query), dr.inv_pi))
    light &= arrival.deflected & ~query.in_medium
    normal = dr.select(behind, -query.geometric_normal, query.geometric_normal)
    power = context.channels.relative(finite_part(power), query.wavelengths)
    bands = context.channels.to_bands(light, query.wavelengths)
    hits = PhotonHits(
        position=query.position,
        normal=normal,
        light=bands,
        power=grey(power),
        scattered=grey(power) & (arrival.deflected & query.in_medium),
        bounces=arrival.bounces,
    )
    dr.eval(hits)
    return hits
