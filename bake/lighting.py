"""The light at the vertices of a mesh, without its textures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, grey, own_copy, take, where
from neural_radiosity.nn.field import Query
from neural_radiosity.scenes.graph import Node
from neural_radiosity.transport.bounce import Bounce
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.shadows import visibility
from neural_radiosity.transport.sharp_part import lobe_threshold, sharp_light_share, sharp_lobe
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.specular import specular_chain
from neural_radiosity.transport.surface import describe, diffuse_share, has_lobe

from .materials import GltfMaterial
from .tessellation import NORMAL, POSITION, UV, Triangles, unit

# A vertex is read this far inside its face, over the scene's radius, but at most halfway to the
# face's centre. In a corner, it would otherwise get the light from behind the other wall.
INSET = 2e-3
SHADOW_RAYS = 4  # for each emitter, where small ones cast hard shadows
LEAST_MATTE = 0.05  # a material with a lower diffuse share is metal
GREY_SHARE = 0.02  # of a texture's mean, added to its typical colour so that no channel is zero
VERTICES_PER_PASS = 2**20


@dataclass
class Sites:
    """Points of surfaces, each seen along its normal."""

    position: mi.Point3f
    normal: mi.Vector3f
    face_normal: mi.Vector3f
    uv: mi.Point2f
    back: mi.Bool
    shape: mi.ShapePtr
    face: mi.UInt32
    texture: mi.Float  # the mean of the texture that a viewer multiplies by, or zero
    # Where the BSDF is asked, in place of ``uv``: at typical texels, if there is a texture.
    probes: list[mi.Point2f]

    def record(self, wavelengths: mi.Spectrum, uv: mi.Point2f) -> mi.SurfaceInteraction3f:
        sign = dr.select(self.back, -1.0, 1.0)
        si = dr.zeros(mi.SurfaceInteraction3f)
        si.t = 0
        si.p = self.position
        si.uv = uv
        si.shape = self.shape
        si.prim_index = self.face
        si.wavelengths = wavelengths
        si.n = sign * self.face_normal
        si.sh_frame = mi.Frame3f(sign * self.normal)
        si.dp_du = si.sh_frame.s
        si.dp_dv = si.sh_frame.t
        si.wi = mi.Vector3f(0, 0, sign)
        return si


def _passing(si: mi.SurfaceInteraction3f) -> mi.Float:
    """The share of light that a mask lets through. A viewer applies that itself."""
    masked = has_lobe(si, mi.BSDFFlags.Null) & has_lobe(si, mi.BSDFFlags.Smooth)
    return dr.minimum(grey(si.bsdf().eval_null_transmission(si, masked)), 0.99)


def is_metal(si: mi.SurfaceInteraction3f) -> mi.Bool:
    return diffuse_share(si) < LEAST_MATTE * (1 - _passing(si))


@dataclass
class Probe:
    """A BSDF at one texel, seen along the normal."""

    si: mi.SurfaceInteraction3f
    is_coat: mi.Bool
    threshold: mi.Float  # of its sharp lobe
    opacity: mi.Float

    @staticmethod
    def at(context: SceneContext, si: mi.SurfaceInteraction3f) -> Probe:
        return Probe(
            si=si,
            is_coat=has_lobe(si, mi.BSDFFlags.Glossy) & ~is_metal(si),
            threshold=lobe_threshold(context, si),
            opacity=1 - _passing(si),
        )

    def value(self, direction: mi.Vector3f, active: mi.Bool) -> mi.Spectrum:
        """f cos. Highlights move with the viewer and are left out, but metal has nothing else."""
        si = self.si
        outgoing = si.to_local(direction)
        whole = si.bsdf().eval_pdf(mi.BSDFContext(), si, outgoing, active)
        highlight, _ = sharp_lobe(self.threshold, si, outgoing, whole, self.is_coat & active)
        return (whole[0] - highlight) / self.opacity


def _small_lamps(
    context: SceneContext, lift: mi.Float, sites: Sites, wavelengths: mi.Spectrum
) -> mi.Spectrum:
    """Their direct light, summed over the probes. The cache holds it with blurred shadows."""
    count = SHADOW_RAYS * len(context.scene.emitters())
    count = max(16, 2 ** (count - 1).bit_length())
    probes = [Probe.at(context, sites.record(wavelengths, uv)) for uv in sites.probes]

    def add(index: mi.UInt32, total: mi.Spectrum) -> tuple[mi.UInt32, mi.Spectrum]:
        # All vertices share their samples, so that the light has no noise for splits to follow.
        samples = Samples.member(mi.UInt32(0), mi.UInt32(0), index, mi.UInt32(count))
        si = sites.record(wavelengths, sites.uv)
        square = samples.square(Dimension.EMITTER)
        sample, light = context.scene.sample_emitter_direction(si, square, False)
        density = dr.select(sample.delta, dr.inf, sample.pdf)
        light *= sharp_light_share(context, sample.emitter, density, mi.Float(0))
        lit = (sample.pdf > 0) & (dr.max(light) > 0)
        light *= where(lit, lambda: sum(x.value(sample.d, lit) for x in probes), mi.Spectrum(0))
        lit &= dr.max(light) > 0
        # Lifted, since a sphere's triangles lie inside it.
        si.p = si.p + dr.mulsign(lift, dr.dot(si.n, sample.d)) * si.n
        light *= visibility(context, si, vacuum(), sample.p, samples.lane_key(), lit)
        return index + 1, total + (light & lit) / count

    start = dr.zeros(mi.UInt32, dr.width(sites.position)), mi.Spectrum(0)
    return dr.while_loop(start, lambda index, _: index < count, add)[1]


def _query(si: mi.SurfaceInteraction3f) -> Query:
    """With the albedo that a mask has where it is opaque. A viewer applies the opacity itself."""
    query = describe(si, mi.Bool(True))
    masked = has_lobe(si, mi.BSDFFlags.Diffuse) & has_lobe(si, mi.BSDFFlags.Null)
    query.albedo[masked] = si.bsdf().eval_diffuse_reflectance(si, masked)
    return query


def _cached(
    context: SceneContext,
    solution: Solution,
    sites: Sites,
    part: Literal["smooth", "sharp", "all but sharp"],
    wavelengths: mi.Spectrum,
) -> mi.Spectrum:
    """A ``part`` of the light. The sharp one is that of metal; "all" has caustics and emission."""
    si = sites.record(wavelengths, sites.uv)
    query = _query(si)
    query.normal = sites.normal  # bumps are too fine for vertices
    # A texture's typical colour, and not its grey: light need not be linear in the albedo.
    albedos = [_query(sites.record(wavelengths, uv)).albedo for uv in sites.probes]
    query.albedo[sites.texture > 0] = sum(albedos) / len(albedos) + GREY_SHARE * sites.texture

    active = has_lobe(si, mi.BSDFFlags.Smooth)
    if part == "sharp":
        active &= is_metal(sites.record(wavelengths, sites.probes[0]))
    cached = solution.radiance(query, active)
    light = cached.network.sharp if part == "sharp" else cached.network.smooth
    if part == "all but sharp":
        light += cached.caustic + si.emitter(context.scene).eval(si)
    return light


def _clipped_behind(
    context: SceneContext, solution: Solution, white: float, sites: Sites, wavelengths: mi.Spectrum
) -> mi.Spectrum:
    """What a veil must add, since a viewer clips what lies behind it at ``white``."""
    si = sites.record(wavelengths, sites.probes[0])
    passing = _passing(si)
    samples = Samples.grouped(mi.UInt32(0), dr.zeros(mi.UInt32, dr.width(sites.position)))
    bounce = Bounce.along(si.spawn_ray(-sites.face_normal), vacuum())
    behind = specular_chain(context, bounce, samples, passing > 0)
    cached = solution.radiance(behind.query, behind.found()).total()
    excess = dr.maximum(behind.emission + behind.weight * cached - white, 0)
    return excess * passing / (1 - passing)


class VertexLighting:
    """A ``Lighting``. Its faces name part p as 4 p and up, and as 4 p + 2 and up on its back."""

    def __init__(
        self,
        context: SceneContext,
        solution: Solution,
        parts: list[Node],
        materials: list[GltfMaterial],
        scale: float,
    ) -> None:
        self.context = context
        self.solution = solution
        self.scale = scale
        self.response = response_of(None, solution.channels)
        self.shapes = dr.zeros(mi.ShapePtr, len(parts))
        for index, part in enumerate(parts):
            dr.scatter(self.shapes, mi.ShapePtr(part.object), index)
        self.sheens = np.array([each.sheen for each in materials])
        self.means = np.zeros(len(materials))
        self.probes = np.full((len(materials), 3, 2), np.nan)
        self.probed = np.full((len(materials), 3), 3.0)  # the sum of the probes' texels
        for texture in {id(each.texture): each.texture for each in materials}.values():
            if texture is not None:
                users = [each.texture is texture for each in materials]
                self.means[users] = texture.mean() if texture.has_colour else 0
                self.probes[users], texels = texture.typical_texels()
                self.probed[users] = texels.sum(axis=0) + 1e-4

    def __call__(
        self,
        mesh: Triangles,
        vertices: np.ndarray,
        faces: np.ndarray,
        errors: np.ndarray | None = None,
    ) -> np.ndarray:
        """``errors`` are those of the cache's smooth light at ``vertices``, relative to it."""
        if errors is None:
            errors = np.zeros((len(vertices), 3))
        starts = range(0, len(vertices), VERTICES_PER_PASS)
        cuts = (slice(start, start + VERTICES_PER_PASS) for start in starts)
        lights = (self._of(mesh, vertices[cut], faces[cut], errors[cut]) for cut in cuts)
        return np.vstack([np.zeros((0, 3)), *lights])

    def _of(
        self, mesh: Triangles, vertices: np.ndarray, faces: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        own = Triangles(mesh.vertices, mesh.faces[faces], mesh.origins[faces])
        inward = own.corners().mean(axis=1) - vertices[:, POSITION]
        reach = np.linalg.norm(inward, axis=1, keepdims=True) / 2
        position = vertices[:, POSITION] + unit(inward) * np.minimum(
            reach, INSET * self.solution.bounds.radius[0]
        )
        side = own.origins[:, 0] // 2
        part, back = np.divmod(side, 2)
        probes = self.probes[side].swapaxes(0, 1)
        probes = np.where(np.isnan(probes), vertices[:, UV], probes)
        sites = Sites(
            position=mi.Point3f(columns(position)),
            normal=mi.Vector3f(columns(vertices[:, NORMAL])),
            face_normal=mi.Vector3f(columns(own.face_normals())),
            uv=mi.Point2f(columns(vertices[:, UV])),
            back=own_copy(back) > 0,
            shape=take(self.shapes, own_copy(part, mi.UInt32)),
            face=own_copy(own.origins[:, 1], mi.UInt32),
            texture=own_copy(self.means[side]),
            probes=[mi.Point2f(columns(uv)) for uv in probes],
        )
        light = self.scale * self._light(sites, side, errors)
        return np.nan_to_num(light, posinf=0).clip(0)

    def _light(self, sites: Sites, side: np.ndarray, errors: np.ndarray) -> np.ndarray:
        context = self.context
        solution = self.solution
        probed = self.probed[side]

        def colours(spectrum: Callable[..., mi.Spectrum], *arguments: Any) -> np.ndarray:
            return np.array(self.response.colour_of(partial(spectrum, context, *arguments))).T

        def cached(part: str) -> np.ndarray:
            """Over the typical colour of the texture, by which a viewer multiplies."""
            typical = probed / 3 + GREY_SHARE * self.means[side, None]
            return colours(_cached, solution, sites, part) / typical

        sharp = cached("sharp")
        if context.architecture.traces_lights():
            lift = INSET * solution.bounds.radius
            # The file multiplies all light by the sheen, but few views see a small lamp in a coat.
            lamps = colours(_small_lamps, lift, sites) / (probed * (1 + self.sheens[side]))
            sharp = np.maximum(sharp, lamps)  # on metal, the cache's sharp light holds them too
        light = sharp + cached("all but sharp")
        if errors.any():
            light += errors * cached("smooth")
        if context.features.transparent_shadows:
            light += 3 * colours(_clipped_behind, solution, 1 / self.scale, sites) / probed
        return light
