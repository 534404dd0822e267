"""Finds the wavelengths that a spectral cache must hold, and the mean spectrum of the lamps."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy, take
from neural_radiosity.nn.channels import BINS, Channels, SpectralChannels
from neural_radiosity.transport.response import sensor_wavelengths
from neural_radiosity.transport.samples import Samples
from neural_radiosity.transport.walks.starting_rays import Rays

VISIBLE = (360.0, 830.0)  # Mitsuba's range, which every cache holds
POINTS = 2048  # from which the lamps are sampled


def _lamp_spectrum(scene: mi.Scene, rays: Rays, low: float, high: float) -> np.ndarray:
    if not scene.emitters():
        return np.ones(BINS)
    lane = dr.arange(mi.UInt32, POINTS * BINS // 4)
    point = lane // (BINS // 4)
    first = lane % (BINS // 4) * 4
    rays = take(rays, dr.arange(mi.UInt32, POINTS))
    hit = scene.ray_intersect_preliminary(mi.Ray3f(rays.origin, rays.direction))
    position = rays.origin + rays.direction * dr.select(hit.is_valid(), hit.t, 0)
    dr.eval(position)
    centres = own_copy(np.linspace(low, high, 2 * BINS + 1)[1::2])
    receiver = dr.zeros(mi.Interaction3f)
    receiver.p = take(position, point)
    receiver.wavelengths = mi.Spectrum([take(centres, first + i) for i in range(4)])
    _, light = scene.sample_emitter_direction(
        receiver, Samples.grouped(mi.UInt32(0), point).square(0), False
    )
    spectra = (
        np.nan_to_num(np.array(dr.ravel(light), float), posinf=0).reshape(POINTS, BINS).clip(0)
    )
    # By the square root of their strength, so that neither a near point nor one lamp decides it.
    mean = (spectra / np.sqrt(spectra.mean(axis=1, keepdims=True) + 1e-30)).sum(axis=0)
    return mean if mean.any() else np.ones(BINS)


def choose_channels(
    scene: mi.Scene, sensors: list[mi.Sensor], rays: Rays, old: Channels | None
) -> Channels:
    """Those of the current variant. Weights that come with ``old`` channels keep their basis."""
    if not mi.is_spectral:
        return Channels()
    if isinstance(old, SpectralChannels):
        low = old.low
        high = old.high
        sensor_density = np.array(old.sensor_density, float)
    else:
        plain = mi.load_dict({"type": "perspective"})
        seen = [np.ravel(sensor_wavelengths(each)[0]) for each in (plain, *sensors)]
        low = float(min(VISIBLE[0], np.min(seen)))
        high = float(max(VISIBLE[1], np.max(seen)))
        counts = np.histogram(seen, BINS // 16, (low, high))[0]
        sensor_density = np.repeat(counts + 0.02 * counts.mean(), 16)
    return SpectralChannels.of(low, high, _lamp_spectrum(scene, rays, low, high), sensor_density)
