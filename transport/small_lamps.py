"""The emitters that a ray through glass hardly ever finds. Photons carry their light."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import where

from .context import SceneContext

# Parts of the sky that are sampled more densely than this count as a sun.
SUN_PDF = 100.0


def is_small(context: SceneContext, emitter: mi.EmitterPtr) -> mi.Bool:
    """For the environment, this says only that parts of it may be."""
    _, area = emitter.sample_position(0.0, mi.Point2f(0.5), True)
    on_shape = mi.has_flag(emitter.flags(), mi.EmitterFlags.Surface)
    return ~on_shape | (area < context.features.small_lamp_area)


def small_lamps(context: SceneContext) -> np.ndarray:
    """Their indices among the scene's emitters."""
    if not context.scene.emitters():
        return np.zeros(0, int)
    are_small = is_small(context, context.scene.emitters_dr())
    return np.flatnonzero(np.broadcast_to(np.array(are_small), len(context.scene.emitters())))


def left_to_photons(context: SceneContext, si: mi.SurfaceInteraction3f, active: mi.Bool) -> mi.Bool:
    """Whether photons carry what ``si`` emits, once mirrors or glass have deflected it."""

    def test() -> mi.Bool:
        is_small_lamp = is_small(context, si.emitter(context.scene))
        sky = context.scene.environment()
        if sky is None:
            return is_small_lamp
        towards = dr.zeros(mi.DirectionSample3f)
        towards.d = -si.wi
        density = sky.pdf_direction(dr.zeros(mi.Interaction3f), towards, ~si.is_valid())
        return dr.select(si.is_valid(), is_small_lamp, density > SUN_PDF)

    return where(active, test, mi.Bool(False))
