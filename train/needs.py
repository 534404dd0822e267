"""Finds out what a scene needs beyond opaque surfaces, so that a user need not say."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.architecture import NEVER
from neural_radiosity.nn.handling import Handling
from neural_radiosity.scenes.graph import Node, objects_of
from neural_radiosity.scenes.probes import Prober
from neural_radiosity.scenes.support import scatters
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.surface import is_bare

SHARP_LIGHT_PDF = 200.0
MOST_TRACED_LIGHTS = 16
SMALL_LAMP = 0.25  # its side, over the scene's radius
FAINT_LAMPS = 0.003  # of the power of all area lamps; the caustics of less are left to chance
# Bump and normal maps report no null transmission, though their samples pass. So may plugins.
REPORT_CLEARNESS = {"Null", "MaskBSDF", "ThinDielectric", "BlendBSDF", "TwoSidedBRDF"}


def _has_point_light_or_sun(scene: mi.Scene) -> bool:
    emitters, sky = scene.emitters(), scene.environment()
    if any(emitter.flags() & mi.EmitterFlags.Delta for emitter in emitters):
        return True
    if sky is None:
        return False
    samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, 256), 256)
    sample, _ = sky.sample_direction(dr.zeros(mi.Interaction3f), samples.square(0))
    rivals = min(len(emitters), MOST_TRACED_LIGHTS)
    return bool(np.mean(np.array(sample.pdf) > 2 * SHARP_LIGHT_PDF * rivals) > 0.05)


def sharp_light_pdf(graph: Node) -> float:
    """Where a few lights cast hard shadows or shafts, those are worth a shadow ray per sample."""
    scene = graph.object
    few = len(scene.emitters()) <= MOST_TRACED_LIGHTS
    return SHARP_LIGHT_PDF if few and (scatters(graph) or _has_point_light_or_sun(scene)) else NEVER


def _has_polished_metal(materials: list[mi.BSDF]) -> bool:
    si = Prober().si
    glossy = (each for each in materials if each.flags() & mi.BSDFFlags.Glossy)
    return any(np.any(np.array(is_bare(each, si, mi.Bool(True)))) for each in glossy)


def _small_lamps_matter(scene: mi.Scene, small_area: float) -> bool:
    lamps = [each for each in scene.emitters() if each.get_shape() is not None]
    areas = np.array([lamp.get_shape().surface_area()[0] for lamp in lamps])
    small, si = areas < small_area, Prober().si
    if small.all() or not small.any():
        return bool(small.any())
    si.wi = mi.Vector3f(0, 0, 1)
    powers = areas * [np.mean(np.array(lamp.eval(si, True))) for lamp in lamps]
    return bool(powers[small].sum() > FAINT_LAMPS * powers.sum())


def _small_area(radius: float) -> float:
    return float(f"{(SMALL_LAMP * radius) ** 2:.1g}")  # rounded, as kernels hold it


def has_hard_light(scene: mi.Scene, radius: float) -> bool:
    """Whether some light comes from lamps that only a shadow ray is likely to find."""
    return _small_lamps_matter(scene, _small_area(radius)) or _has_point_light_or_sun(scene)


def handling(graph: Node, radius: float) -> Handling:
    """``radius`` is that of the inhabited part of the scene."""
    scene, flags = graph.object, mi.BSDFFlags
    materials = [each for each in objects_of(graph, mi.BSDF) if each.class_name() != "Hair"]

    def some(kind: int) -> bool:
        return any(each.flags() & kind for each in materials)

    clear = {each.class_name() for each in materials if each.flags() & flags.Null}
    hard_light = has_hard_light(scene, radius)
    bare = some(flags.GlossyTransmission) or (hard_light and _has_polished_metal(materials))
    bends = bare or some(flags.DeltaReflection | flags.DeltaTransmission)
    media = objects_of(graph, mi.Medium)
    phases = (each.phase_function().flags() for each in media)
    return Handling(
        clear_shadows=bool(clear),
        sampled_shadows=bool(clear - REPORT_CLEARNESS),
        traced_glass=bare,
        small_lamp_area=_small_area(radius) if hard_light and bends else 0.0,
        media=bool(media),
        haze=scatters(graph),
        directed_media=any(each != int(mi.PhaseFunctionFlags.Isotropic) for each in phases),
    )
