"""What glTF keeps of one side of a BSDF: its texture, or that it is a mirror or glass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.scenes.fingerprint.probes import Prober
from neural_radiosity.scenes.graph import Node
from neural_radiosity.transport.response import reflectance_colour
from neural_radiosity.transport.surface import is_nearly_specular

from .textures import Texture, is_mapped, texture_of, with_wavelengths

COLOURS = ("reflectance", "diffuse_reflectance", "base_color")  # a BSDF's main texture
CLEAR_GLASS = 0.15  # its opacity, which shows its reflections
WHOLE_SQUARE = np.array([[0.0, 0.0], [1.0, 1.0]])


@dataclass
class GltfMaterial:
    kind: Literal["baked", "mirror", "glass", "invisible"]
    colour: tuple[float, ...] = (1, 1, 1)
    roughness: float = 0.0
    opacity: float = 1.0
    texture: Texture | None = None
    hides_from_behind: bool = True  # a lamp with a ``null`` BSDF does not
    sheen: tuple[float, ...] = (0, 0, 0)  # the mean light of a coat, over that of the mean paint


def _find(bsdf: Node, names: tuple[str, ...], back: bool) -> list[Node]:
    """The textures with those ``names``, on one side of each ``twosided``."""
    found = [child for name, child in bsdf.children if name in names]
    nested = [child for _, child in bsdf.children if isinstance(child.object, mi.BSDF)]
    if bsdf.object.class_name() == "TwoSidedBRDF":
        nested = [nested[-1 if back else 0]]
    for child in nested:
        found += _find(child, names, back)
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class Scattering:
    """What a BSDF does with rays along the normal of one side, over many samples."""

    is_specular: bool
    reflectance: np.ndarray
    transmittance: np.ndarray

    @staticmethod
    def of(bsdf: mi.BSDF, back: bool) -> Scattering:
        si = Prober().si
        si.wi = mi.Vector3f(0, 0, -1 if back else 1)
        lobe = dr.linspace(mi.Float, 0.001, 0.999, dr.width(si))

        def sample(wavelengths: mi.Spectrum) -> tuple[mi.BSDFSample3f, mi.Spectrum]:
            lanes = with_wavelengths(si, wavelengths)
            drawn, weight = bsdf.sample(mi.BSDFContext(), lanes, lobe, mi.Point2f(0.5))
            return drawn, weight * dr.square(drawn.eta) + 0 * lobe

        weights = np.array(reflectance_colour(lambda x: sample(x)[1])).T
        drawn, _ = sample(si.wavelengths)
        reflects = np.array(drawn.wo.z * si.wi.z + 0 * lobe) > 0
        # By the samples, since the flags of ``twosided`` hold the lobes of both sides.
        scatters = mi.has_flag(drawn.sampled_type, mi.BSDFFlags.Smooth)
        scatters |= ~(drawn.pdf > 0) & bool(bsdf.flags() & mi.BSDFFlags.Smooth)
        is_specular = ~scatters | is_nearly_specular(bsdf, si, mi.Bool(True))
        return Scattering(
            is_specular=bool(np.all(np.array(is_specular)) and weights.any()),
            reflectance=weights[reflects].sum(axis=0) / max(1, reflects.sum()),
            transmittance=weights[~reflects].sum(axis=0) / max(1, (~reflects).sum()),
        )


def _specular(node: Node, response: Scattering, is_masked: bool) -> GltfMaterial:
    alphas = [np.mean(np.array(v)) for key, v in node.all_values().items() if "alpha" in key]
    roughness = float(np.sqrt(np.clip(np.mean(alphas or [0]), 0, 1)))
    flags = mi.BSDFFlags
    # The null lobe of a mask is a hole, and any other is a thin pane.
    passing = flags.GlossyTransmission | flags.DeltaTransmission | (0 if is_masked else +flags.Null)
    if not node.object.flags() & passing:
        return GltfMaterial("mirror", tuple(response.reflectance.clip(0, 1).tolist()), roughness)
    tint = response.transmittance.clip(0, 1)
    opacity = max(CLEAR_GLASS, float(1 - tint.min()))
    return GltfMaterial("glass", tuple(tint.tolist()), roughness, opacity)


def material_of(
    shape: Node, back: bool = False, uv_range: np.ndarray = WHOLE_SQUARE
) -> GltfMaterial:
    """That of a shape's front or ``back``, whose texture coordinates lie in ``uv_range``."""
    node = shape.child("bsdf")
    assert node is not None
    emits = shape.object.is_emitter()
    if not node.object.flags() & mi.BSDFFlags.All & ~int(mi.BSDFFlags.Null):
        return GltfMaterial("baked" if emits else "invisible", hides_from_behind=False)

    opacity = next(iter(_find(node, ("opacity",), back)), None)
    response = Scattering.of(node.object, back)
    colour = None
    if response.is_specular:
        material = GltfMaterial("baked") if emits else _specular(node, response, bool(opacity))
    else:
        material = GltfMaterial("baked")
        # Other colours, such as those of blends, volumes and lamps, are left to the vertices.
        colours = _find(node, COLOURS, back)
        if len(colours) == 1 and is_mapped(colours[0]) and not emits:
            colour = colours[0]

    if colour is not None or is_mapped(opacity):
        material.texture = texture_of(colour, opacity, uv_range)
    elif opacity is not None:
        material.opacity *= float(np.mean(np.array(opacity.object.eval_1(Prober().si))))
    return material
