"""What a glTF material keeps of a BSDF: its texture, or that it is a mirror or glass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy
from neural_radiosity.nn.channels import Channels
from neural_radiosity.scenes.fingerprint.probes import Prober
from neural_radiosity.scenes.graph import Node
from neural_radiosity.transport.response import reflectance_colour, response_of
from neural_radiosity.transport.surface import is_nearly_specular

COLOURS = ("reflectance", "diffuse_reflectance", "base_color")  # a BSDF's main texture
# of a texture, in texels
LARGEST_SIDE = 2048
PROCEDURAL_SIDE = 512
# glTF's codes for wrapping
REPEAT = 10497
MIRROR = 33648
CLAMP = 33071


@dataclass
class Texture:
    texels: np.ndarray  # (H, W, 4): linear colour and opacity
    to_uv: np.ndarray  # (3, 3), from a mesh's coordinates
    wrap: int
    has_colour: bool  # and not only opacity

    def mean(self) -> float:
        weights = self.texels[..., 3:] + 1e-6
        return float((self.texels[..., :3] * weights).mean() / weights.mean() + 1e-4)


@dataclass
class GltfMaterial:
    kind: Literal["baked", "mirror", "glass", "invisible"]
    colour: tuple[float, ...] = (1, 1, 1)
    roughness: float = 0.0
    opacity: float = 1.0
    texture: Texture | None = None


def _find(bsdf: Node, names: tuple[str, ...]) -> list[Node]:
    found = (node.child(name) for node in (bsdf, *bsdf.descendants()) for name in names)
    return list(dict.fromkeys(each for each in found if each is not None))


def _at(si: mi.SurfaceInteraction3f, wavelengths: mi.Spectrum) -> mi.SurfaceInteraction3f:
    si.wavelengths = wavelengths
    return si


def _evaluate(colour: Node | None, opacity: Node | None, uv: np.ndarray) -> np.ndarray:
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.uv = mi.Point2f(own_copy(uv[0]), own_copy(uv[1]))
    rgb = reflectance_colour(lambda x: colour.object.eval(_at(si, x))) if colour else mi.Vector3f(1)
    rows = mi.Vector4f(*rgb, opacity.object.eval_1(si) if opacity else 1) + 0 * si.uv.x
    return np.clip(np.array(rows).T, 0, 1)


def _texture(colour: Node | None, opacity: Node | None) -> Texture:
    """One period of the first of them that has texture coordinates."""
    sources = [each for each in (colour, opacity) if each and "to_uv" in each.values]
    to_uv = np.reshape(sources[0].values["to_uv"].matrix, (3, 3)).astype(float)
    sizes = [
        x.values["data"].shape[:2] if "data" in x.values else [PROCEDURAL_SIDE] * 2 for x in sources
    ]
    height, width = np.minimum(np.max(sizes, axis=0), LARGEST_SIDE)
    s, t = (
        x.ravel()
        for x in np.meshgrid((np.arange(width) + 0.5) / width, (np.arange(height) + 0.5) / height)
    )

    def at(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return _evaluate(colour, opacity, np.linalg.pinv(to_uv) @ [s, t, np.ones_like(s)])

    # Mitsuba does not tell how a texture wraps, so look beyond its edge.
    u, v = np.random.default_rng(0).random((2, 256))
    beyond = {REPEAT: (u, v), MIRROR: (1 - u, v), CLAMP: (0 * u + 1, v)}
    wrap = min(beyond, key=lambda mode: np.abs(at(*beyond[mode]) - at(u + 1, v)).sum())
    return Texture(at(s, t).reshape(height, width, 4), to_uv, wrap, colour is not None)


def material_of(shape: Node) -> GltfMaterial:
    node = shape.child("bsdf")
    flags = mi.BSDFFlags
    assert node is not None
    bsdf = node.object
    si = Prober().si
    lobes = node.object.flags()
    if not shape.object.is_emitter():
        if not lobes & (flags.Smooth | flags.DeltaReflection | flags.DeltaTransmission):
            return GltfMaterial("invisible")
        if not lobes & flags.Smooth or np.all(
            np.array(is_nearly_specular(bsdf, si, mi.Bool(True)))
        ):
            alphas = [np.mean(np.array(v)) for k, v in node.all_values().items() if "alpha" in k]
            roughness = float(np.sqrt(np.clip(np.mean(alphas or [0]), 0, 1)))
            if lobes & flags.Transmission:
                return GltfMaterial("glass", roughness=roughness)
            si.wi = mi.Vector3f(0, 0, 1)
            weight = reflectance_colour(
                lambda x: bsdf.sample(mi.BSDFContext(), _at(si, x), 0.5, mi.Point2f(0.5))[1]
            )
            colour = np.array(weight).mean(axis=1).clip(0, 1)
            return GltfMaterial("mirror", tuple(colour.tolist()), roughness)

    # Other colours, such as those of blends, volumes and lamps, are left to the vertices.
    colours = _find(node, COLOURS)
    opacities = _find(node, ("opacity",))
    mapped = len(colours) == 1 and "to_uv" in colours[0].values and not shape.object.is_emitter()
    opacity = opacities[0] if opacities else None
    if mapped or (opacity and "to_uv" in opacity.values):
        return GltfMaterial("baked", texture=_texture(colours[0] if mapped else None, opacity))
    return GltfMaterial(
        "baked", opacity=float(np.mean(np.array(opacity.object.eval_1(si)))) if opacity else 1
    )


def sky_material(sky: mi.Emitter, exposure: float) -> GltfMaterial:
    """For the inside of a sphere with Mitsuba's texture coordinates."""
    height = PROCEDURAL_SIDE
    width = 2 * PROCEDURAL_SIDE
    phi, theta = np.meshgrid(*((np.arange(n) + 0.5) * np.pi / height for n in (width, height)))
    si = dr.zeros(mi.SurfaceInteraction3f)
    outward = np.cos(phi) * np.sin(theta), np.sin(phi) * np.sin(theta), np.cos(theta)
    si.wi = -mi.Vector3f([own_copy(x.ravel()) for x in outward])
    radiance = response_of(None, Channels()).colour_of(lambda x: sky.eval(_at(si, x)))
    texels = mi.Vector4f(*radiance * 2**exposure, 1) + 0 * si.wi.x
    texels = np.clip(np.array(texels).T, 0, 1).reshape(height, width, 4)
    return GltfMaterial("baked", texture=Texture(texels, np.eye(3), CLAMP, True))
