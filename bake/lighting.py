"""The light at the vertices of a mesh, without its textures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, own_copy, take
from neural_radiosity.cache.irradiance import Receivers, direct_irradiance
from neural_radiosity.scenes.graph import Node
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.response import response_of
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.surface import describe, has_lobe

from .materials import GltfMaterial
from .tessellation import NORMAL, POSITION, UV, Triangles, unit

# A vertex is read this far inside its face, over the scene's radius, but at most halfway to the
# face's centre. In a corner, it would otherwise get the light from behind the other wall.
INSET = 2e-3
SHADOW_RAYS = 4  # for each emitter, where small ones cast hard shadows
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


def _small_lamp_irradiance(context: SceneContext, receivers: Receivers) -> mi.Spectrum:
    """The irradiance from small lights. The cache holds it too, but with blurred shadows."""
    count = SHADOW_RAYS * len(context.scene.emitters())
    count = max(16, 2 ** (count - 1).bit_length())

    def add(index: mi.UInt32, total: mi.Spectrum) -> tuple[mi.UInt32, mi.Spectrum]:
        # All vertices share their samples, so that the light has no noise for splits to follow.
        samples = Samples.member(mi.UInt32(0), mi.UInt32(0), index, mi.UInt32(count))
        return index + 1, total + direct_irradiance(context, receivers, samples).sharp / count

    start = dr.zeros(mi.UInt32, dr.width(receivers)), mi.Spectrum(0)
    return dr.while_loop(start, lambda index, _: index < count, add)[1]


def _light(
    context: SceneContext, solution: Solution, sites: Sites, wavelengths: mi.Spectrum
) -> mi.Spectrum:
    sign = dr.select(sites.back, -1.0, 1.0)
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.t = 0
    si.p = sites.position
    si.uv = sites.uv
    si.shape = sites.shape
    si.prim_index = sites.face
    si.wavelengths = wavelengths
    si.n = sign * sites.face_normal
    si.sh_frame = mi.Frame3f(sign * sites.normal)
    si.dp_du = si.sh_frame.s
    si.dp_dv = si.sh_frame.t
    si.wi = mi.Vector3f(0, 0, sign)
    query = describe(si, mi.Bool(True))
    diffuse = has_lobe(si, mi.BSDFFlags.Diffuse)
    query.normal = sites.normal  # bumps are too fine for vertices
    # A viewer applies the opacity itself.
    masked = diffuse & has_lobe(si, mi.BSDFFlags.Null)
    query.albedo[masked] = si.bsdf().eval_diffuse_reflectance(si, masked)
    textured = sites.texture > 0
    query.albedo[textured] = mi.Spectrum(sites.texture)

    # Highlights move with the viewer and are left out, except on metal, which has nothing else.
    cached = solution.radiance(query, has_lobe(si, mi.BSDFFlags.Smooth))
    light = cached.network.smooth + cached.caustic + (cached.network.sharp & ~diffuse)
    if context.architecture.traces_lights():
        # Lifted, since a sphere's triangles lie inside it.
        lifted = sites.position + INSET * solution.bounds.radius * sites.face_normal
        irradiance = _small_lamp_irradiance(
            context, Receivers(lifted, sites.normal, vacuum(), wavelengths)
        )
        light += (query.albedo * dr.inv_pi * irradiance) & diffuse
    light += si.emitter(context.scene).eval(si)
    return dr.select(textured, light / sites.texture, light)


class VertexLighting:
    """A ``Lighting``. Its faces name part p as 4 p and up, and are odd where they are backs."""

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
        textures = (material.texture for material in materials)
        self.means = np.array([x.mean() if x and x.has_colour else 0 for x in textures])

    def __call__(self, mesh: Triangles, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
        starts = range(0, len(vertices), VERTICES_PER_PASS)
        cuts = (slice(start, start + VERTICES_PER_PASS) for start in starts)
        return np.vstack([np.zeros((0, 3)), *(self._of(mesh, vertices[c], faces[c]) for c in cuts)])

    def _of(self, mesh: Triangles, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
        own = Triangles(mesh.vertices, mesh.faces[faces], mesh.origins[faces])
        inward = own.corners().mean(axis=1) - vertices[:, POSITION]
        reach = np.linalg.norm(inward, axis=1, keepdims=True) / 2
        position = vertices[:, POSITION] + unit(inward) * np.minimum(
            reach, INSET * self.solution.bounds.radius[0]
        )
        part = own.origins[:, 0] // 4
        back = own.origins[:, 0] % 2
        sites = Sites(
            position=mi.Point3f(columns(position)),
            normal=mi.Vector3f(columns(vertices[:, NORMAL])),
            face_normal=mi.Vector3f(columns(own.face_normals())),
            uv=mi.Point2f(columns(vertices[:, UV])),
            back=own_copy(back) > 0,
            shape=take(self.shapes, own_copy(part, mi.UInt32)),
            face=own_copy(own.origins[:, 1], mi.UInt32),
            texture=own_copy(self.means[part]),
        )
        colour = self.response.colour_of(partial(_light, self.context, self.solution, sites))
        light = self.scale * np.array(colour).T
        return np.nan_to_num(np.broadcast_to(light, (len(vertices), 3)), posinf=0).clip(0)
