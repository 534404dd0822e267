"""What a scene has beyond opaque surfaces, found by looking at it so that a user need not say."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.architecture import NEVER
from neural_radiosity.scenes.fingerprint.probes import Prober
from neural_radiosity.scenes.graph import Node, objects_of
from neural_radiosity.scenes.media import scatters

from .samples import Samples
from .surface import is_nearly_specular

SHARP_LIGHT_PDF = 200.0  # an emitter that is sampled this densely casts a hard shadow
MOST_TRACED_LIGHTS = 16  # with more, one shadow ray per sample is noisier than the cache
SUN_SHARE = 0.05  # a sky has a sun if this share of its samples has twice SHARP_LIGHT_PDF
SMALL_LAMP = 0.25  # a lamp is small if its side is under this share of the scene's radius
FAINT_LAMPS = 0.003  # small lamps with less than this share of all lamps' power get no photons
# These implement eval_null_transmission(). Bump and normal maps do not, and plugins may not.
REPORT_TRANSMISSION = {"Null", "MaskBSDF", "ThinDielectric", "BlendBSDF", "TwoSidedBRDF"}


@dataclass(frozen=True)
class SceneFeatures:
    """Whatever is off is left out of the kernels."""

    transparent_shadows: bool = False  # shadow rays pass BSDFs with a null lobe
    sampled_shadows: bool = False  # by sampling that lobe, since some BSDFs cannot evaluate it
    traced_glass: bool = False  # rough glass and polished metal are traced, and not cached
    # So is the light that passes a material which is part rough glass and part matte.
    traced_transmission: bool = False
    # Photons carry the caustics of point lights, suns and lamps below this area. 0: no photons.
    small_lamp_area: float = 0.0
    photons_in_media: bool = False  # they also carry the light that media scatter of those
    media: bool = False
    scattering_media: bool = False  # some medium does more than absorb
    anisotropic_media: bool = False  # some phase function is not isotropic


def has_delta_emitter(scene: mi.Scene) -> bool:
    return any(each.flags() & mi.EmitterFlags.Delta for each in scene.emitters())


def _has_point_light_or_sun(scene: mi.Scene) -> bool:
    emitters = scene.emitters()
    sky = scene.environment()
    if has_delta_emitter(scene):
        return True
    if sky is None:
        return False
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, 256), 256)
    sample, _ = sky.sample_direction(dr.zeros(mi.Interaction3f), samples.square(0))
    pdf = np.array(sample.pdf) / min(len(emitters), MOST_TRACED_LIGHTS)
    return bool(np.mean(pdf > 2 * SHARP_LIGHT_PDF) > SUN_SHARE)


def sharp_light_pdf(graph: Node) -> float:
    """Where a few lights cast hard shadows or shafts, those are worth a shadow ray per sample."""
    scene = graph.object
    few = len(scene.emitters()) <= MOST_TRACED_LIGHTS
    return SHARP_LIGHT_PDF if few and (scatters(graph) or _has_point_light_or_sun(scene)) else NEVER


def _has_polished_metal(materials: list[mi.BSDF]) -> bool:
    si = Prober().si
    glossy = (each for each in materials if each.flags() & mi.BSDFFlags.Glossy)
    return any(np.any(np.array(is_nearly_specular(each, si, mi.Bool(True)))) for each in glossy)


def _has_partly_matte_glass(materials: list[mi.BSDF]) -> bool:
    si = Prober().si
    glass = (each for each in materials if each.flags() & mi.BSDFFlags.GlossyTransmission)
    return not all(np.all(np.array(is_nearly_specular(each, si, mi.Bool(True)))) for each in glass)


def _small_lamps_matter(scene: mi.Scene, small_area: float) -> bool:
    lamps = [each for each in scene.emitters() if each.get_shape() is not None]
    areas = np.array([lamp.get_shape().surface_area()[0] for lamp in lamps])
    is_small = areas < small_area
    if is_small.all() or not is_small.any():
        return bool(is_small.any())
    si = Prober().si
    si.wi = mi.Vector3f(0, 0, 1)
    powers = areas * [np.mean(np.array(lamp.eval(si, True))) for lamp in lamps]
    return bool(powers[is_small].sum() > FAINT_LAMPS * powers.sum())


def _small_area(radius: float) -> float:
    return float(f"{(SMALL_LAMP * radius) ** 2:.1g}")  # rounded, since kernels hold it


def has_small_lights(scene: mi.Scene, radius: float) -> bool:
    """Whether some light comes from emitters that only a shadow ray is likely to find."""
    return _small_lamps_matter(scene, _small_area(radius)) or _has_point_light_or_sun(scene)


def with_media_of(graph: Node, features: SceneFeatures) -> SceneFeatures:
    """``features``, with what the media of this scene need."""
    media = objects_of(graph, mi.Medium)
    phases = [each.phase_function().flags() for each in media]
    return replace(
        features,
        media=bool(media),
        scattering_media=scatters(graph),
        anisotropic_media=any(each != int(mi.PhaseFunctionFlags.Isotropic) for each in phases),
    )


def detect_features(graph: Node, radius: float) -> SceneFeatures:
    """``radius`` is that of the grid's bounds."""
    scene = graph.object
    flags = mi.BSDFFlags
    materials = [each for each in objects_of(graph, mi.BSDF) if each.class_name() != "Hair"]

    def some(kind: int) -> bool:
        return any(each.flags() & kind for each in materials)

    transparent = {each.class_name() for each in materials if each.flags() & flags.Null}
    small_lights = has_small_lights(scene, radius)
    traced = some(flags.GlossyTransmission) or (small_lights and _has_polished_metal(materials))
    specular = traced or some(flags.DeltaReflection | flags.DeltaTransmission)
    has_photons = small_lights and specular
    of_surfaces = SceneFeatures(
        transparent_shadows=bool(transparent),
        sampled_shadows=bool(transparent - REPORT_TRANSMISSION),
        traced_glass=traced,
        traced_transmission=has_photons and _has_partly_matte_glass(materials),
        small_lamp_area=_small_area(radius) if has_photons else 0.0,
        photons_in_media=has_photons and scatters(graph),
    )
    return with_media_of(graph, of_surfaces)
