"""What a coat reflects on average. A file cannot hold its highlights, which move with the eye."""

from __future__ import annotations

from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import lanes
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.response import reflectance_colour
from neural_radiosity.transport.samples import Dimension, Samples
from neural_radiosity.transport.sharp_part import lobe_threshold, sharp_lobe
from neural_radiosity.transport.surface import has_lobe

from .lighting import is_metal

SAMPLES = 2**12
LEAST_ALBEDO = 0.01  # under a coat; the cache knows little of the light on a darker surface


def _albedos(
    context: SceneContext, shape: mi.Shape, back: bool, wavelengths: mi.Spectrum
) -> tuple[mi.Spectrum, mi.Spectrum]:
    """Samples of the smooth part's albedo and of the coat's, over all texels and viewers."""
    samples = Samples.grouped(mi.UInt32(0), lanes(SAMPLES), SAMPLES)
    si = dr.zeros(mi.SurfaceInteraction3f)
    si.t = 0
    si.shape = mi.ShapePtr(shape)
    si.wavelengths = wavelengths
    si.n = mi.Normal3f(0, 0, 1)
    si.sh_frame = mi.Frame3f(si.n)
    si.dp_du = si.sh_frame.s
    si.dp_dv = si.sh_frame.t
    si.uv = samples.fork(0).square(0)
    si.wi = mi.warp.square_to_cosine_hemisphere(samples.fork(1).square(0))
    si.wi.z *= -1 if back else 1

    lobe = samples.line(Dimension.LOBE)
    square = samples.square(Dimension.DIRECTION)
    drawn, weight = si.bsdf().sample(mi.BSDFContext(), si, lobe, square)
    is_smooth = mi.has_flag(drawn.sampled_type, mi.BSDFFlags.Smooth) & (drawn.pdf > 0)
    is_glossy = is_smooth & has_lobe(si, mi.BSDFFlags.Glossy)
    whole = weight * drawn.pdf, drawn.pdf
    sharp, _ = sharp_lobe(lobe_threshold(context, si), si, drawn.wo, whole, is_glossy)
    sharp = (sharp / drawn.pdf) & is_glossy
    mirrored = weight & mi.has_flag(drawn.sampled_type, mi.BSDFFlags.DeltaReflection)
    coat = (sharp + mirrored) & ~is_metal(si)  # the light of metal holds its sharp part already
    return (weight & is_smooth) - sharp, coat


def relative_sheen(context: SceneContext, shape: mi.Shape, back: bool) -> np.ndarray:
    """The light of a side's coat over that of its mean paint, under even light."""
    flags = mi.BSDFFlags
    lobes = shape.bsdf().flags()
    is_coated = lobes & flags.Diffuse and lobes & (flags.Glossy | flags.DeltaReflection)
    if shape.is_emitter() or not is_coated:
        return np.zeros(3)
    albedos = partial(_albedos, context, shape, back)
    paint = np.array(reflectance_colour(lambda x: albedos(x)[0])).mean(axis=1)
    coat = np.array(reflectance_colour(lambda x: albedos(x)[1])).mean(axis=1)
    return coat / np.maximum(paint, LEAST_ALBEDO)
