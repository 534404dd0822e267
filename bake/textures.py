"""Samples Mitsuba's textures into the one image that a glTF material has."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy
from neural_radiosity.nn.channels import Channels
from neural_radiosity.scenes.graph import Node
from neural_radiosity.transport.response import reflectance_colour, response_of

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
    nearest: bool = False  # whether it is not interpolated

    def mean(self) -> float:
        weights = self.texels[..., 3:] + 1e-6
        return float((self.texels[..., :3] * weights).mean() / weights.mean() + 1e-4)

    def with_sheen(self, sheen: np.ndarray) -> Texture:
        """Every texel gets the same share of the mean colour, as a coat has no texture."""
        texels = self.texels.copy()
        texels[..., :3] += sheen * texels[..., :3].mean(axis=(0, 1))
        return replace(self, texels=texels)

    def typical_texels(self) -> tuple[np.ndarray, np.ndarray]:
        """For each channel, the mesh's coordinates and the colour of a visible, average texel."""
        height, width, _ = self.texels.shape
        texels = self.texels.reshape(-1, 4)
        visible = np.flatnonzero(texels[:, 3] >= texels[:, 3].max() / 2)
        colours = texels[visible, :3]
        # In logarithms, so that a texel without this channel is never the nearest.
        distance = np.abs(np.log(colours + 1e-6) - np.log(colours.mean(axis=0) + 1e-6))
        chosen = visible[distance.argmin(axis=0)]
        row, column = np.divmod(chosen, width)
        centres = [(column + 0.5) / width, (row + 0.5) / height, np.ones(3)]
        return (np.linalg.pinv(self.to_uv) @ centres)[:2].T, texels[chosen, :3]


def with_wavelengths(si: mi.SurfaceInteraction3f, values: mi.Spectrum) -> mi.SurfaceInteraction3f:
    si.wavelengths = values
    return si


def _evaluate(colour: Node | None, opacity: Node | None, uv: np.ndarray) -> np.ndarray:
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.uv = mi.Point2f(own_copy(uv[0]), own_copy(uv[1]))
    rgb = mi.Vector3f(1)
    if colour is not None:
        rgb = reflectance_colour(lambda x: colour.object.eval(with_wavelengths(si, x)))
    alpha = 1 if opacity is None else opacity.object.eval_1(si)
    rows = mi.Vector4f(*rgb, alpha) + 0 * si.uv.x
    return np.clip(np.array(rows).T, 0, 1)


def is_mapped(texture: Node | None) -> bool:
    return texture is not None and "to_uv" in texture.values


def _layout(sources: list[Node], uv_range: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image's ``to_uv``, and its width and height.

    It holds one period of textures that repeat together, and otherwise all of ``uv_range``.
    """
    transforms = np.array([np.reshape(x.values["to_uv"].matrix, (3, 3)) for x in sources], float)
    sizes = np.full((len(sources), 2), float(PROCEDURAL_SIDE))
    for size, source in zip(sizes, sources, strict=True):
        if "data" in source.values:
            size[:] = source.values["data"].shape[1::-1]
    to_uv = transforms[0]
    if not np.allclose(transforms, to_uv):
        extent = np.maximum(uv_range[1] - uv_range[0], 1e-6)
        to_uv = np.diag([*(1 / extent), 1])
        to_uv[:2, 2] = -uv_range[0] / extent
        sizes *= np.abs(transforms[:, :2, :2]) @ extent
    return to_uv, np.clip(np.ceil(sizes.max(axis=0)), 1, LARGEST_SIDE).astype(int)


def texture_of(colour: Node | None, opacity: Node | None, uv_range: np.ndarray) -> Texture:
    """Both in one image. ``uv_range`` has the least and the largest coordinates of their meshes."""
    sources = [each for each in (colour, opacity) if each is not None and is_mapped(each)]
    to_uv, (width, height) = _layout(sources, uv_range)

    def at(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return _evaluate(colour, opacity, np.linalg.pinv(to_uv) @ [s, t, np.ones_like(s)])

    # Mitsuba tells neither how a texture wraps nor how it is filtered, so probe for both.
    u, v = np.random.default_rng(0).random((2, 256))
    beyond = {REPEAT: (u, v), MIRROR: (1 - u, v), CLAMP: (0 * u + 1, v)}
    wrap = min(beyond, key=lambda mode: np.abs(at(*beyond[mode]) - at(u + 1, v)).sum())
    centres = at((np.floor(u * width) + 0.5) / width, (np.floor(v * height) + 0.5) / height)
    nearest = np.allclose(at(u, v), centres, atol=1e-4)

    s, t = np.meshgrid((np.arange(width) + 0.5) / width, (np.arange(height) + 0.5) / height)
    texels = at(s.ravel(), t.ravel()).reshape(height, width, 4)
    return Texture(texels, to_uv, wrap, has_colour=colour is not None, nearest=nearest)


def sky_texture(sky: mi.Emitter, exposure: float) -> Texture:
    """For the inside of a sphere with Mitsuba's texture coordinates."""
    height = PROCEDURAL_SIDE
    width = 2 * PROCEDURAL_SIDE
    phi, theta = np.meshgrid(*((np.arange(n) + 0.5) * np.pi / height for n in (width, height)))
    si = dr.zeros(mi.SurfaceInteraction3f)
    outward = np.cos(phi) * np.sin(theta), np.sin(phi) * np.sin(theta), np.cos(theta)
    si.wi = -mi.Vector3f([own_copy(x.ravel()) for x in outward])
    radiance = response_of(None, Channels()).colour_of(lambda x: sky.eval(with_wavelengths(si, x)))
    texels = mi.Vector4f(*radiance * 2**exposure, 1) + 0 * si.wi.x
    texels = np.clip(np.array(texels).T, 0, 1).reshape(height, width, 4)
    return Texture(texels, np.eye(3), CLAMP, has_colour=True)
