"""How the channels that a cache stores become those that a path carries.

In RGB and mono they are the same. A spectral path carries four wavelengths, and the cache stores a
few smooth basis functions, which multiply the mean spectrum of the scene's lamps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import as_rgb, grey, masked, own_copy

KNOTS = 10  # of the piecewise linear basis. Stored weights depend on it.
# The overall gain is finer, so that it can hold the colour that narrow-band paints give all light.
GAIN_KNOTS = 48
BINS = 1024  # of the tables over wavelength
# At wavelengths where the lamps emit less than this share of their mean, errors count for less.
FAINT = 0.02
COLOUR_KINDS = {1: "mono", 3: "rgb", KNOTS: "spectral"}  # by the number of stored channels


def gain_count(channels: int) -> int:
    return GAIN_KNOTS if channels == KNOTS else channels


def channel_count() -> int:
    """The channels that a cache of the current variant stores."""
    return KNOTS if mi.is_spectral else dr.size_v(mi.Spectrum)


@dataclass(frozen=True)
class Channels:
    """RGB or mono, where wavelengths are empty."""

    def sample(self, u: mi.Float) -> mi.Spectrum:
        """Wavelengths for a training path or a photon, from one uniform number."""
        return mi.Color0f()

    def expand(self, stored: Sequence[mi.Float], wavelengths: mi.Spectrum) -> mi.Spectrum:
        """The value of each stored channel, as a path carries it."""
        return mi.Spectrum(list(stored))

    def gain(self, table: mi.Float, wavelengths: mi.Spectrum) -> mi.Spectrum:
        """The same for a ``table`` with ``gain_count`` entries."""
        first = dr.opaque(mi.UInt32, 0)  # a literal index would make another kernel once frozen
        return mi.Spectrum([dr.gather(mi.Float, table, first + i) for i in range(len(table))])

    def illuminant(self, wavelengths: mi.Spectrum) -> mi.Spectrum | float:
        """The lamps' mean spectrum, by which the network's output is multiplied."""
        return 1.0

    def relative(self, radiance: mi.Spectrum, wavelengths: mi.Spectrum) -> mi.Spectrum:
        """``radiance`` over the illuminant: what the network is to learn."""
        return radiance

    def as_inputs(self, albedo: mi.Spectrum) -> list[mi.Float]:
        """What a network is told of an albedo: a number for each stored channel."""
        return list(albedo)

    def pooled(self, values: np.ndarray, wavelengths: mi.Spectrum) -> np.ndarray:
        """The sums, for each entry of the gain, of ``values`` by path channel and lane."""
        return values.sum(axis=1)

    def to_bands(self, light: mi.Spectrum, wavelengths: mi.Spectrum) -> mi.Vector3f:
        """The three numbers that a photon adds to the photon map."""
        return as_rgb(light)

    def from_bands(self, bands: mi.Vector3f, wavelengths: mi.Spectrum) -> mi.Spectrum:
        return mi.Spectrum(list(bands)[: dr.size_v(mi.Spectrum)])


@dataclass(frozen=True)
class SpectralChannels(Channels):
    """Tables of ``BINS`` entries, which divide the range from ``low`` to ``high`` evenly."""

    low: float  # nanometres
    high: float
    lamps: mi.Float  # about 1 at the wavelengths that ``sample`` gives
    sensor_density: mi.Float  # the density with which sensors sample wavelengths
    coordinate: mi.Float  # its integral, from 0 to 1. The knots are evenly spaced in that.
    quantiles: mi.Float  # of the wavelengths to sample
    gain_rates: mi.Float  # a factor on the gradient of each knot of the gain
    band_shares: mi.Vector3f  # of the sampled wavelengths, in each third of the coordinate

    @staticmethod
    def of(
        low: float, high: float, lamps: np.ndarray, sensor_density: np.ndarray
    ) -> SpectralChannels:
        coordinate = (np.cumsum(sensor_density) - sensor_density / 2) / sensor_density.sum()
        # Samples follow the lamps' narrow lines, but not their overall colour.
        window = np.hanning(BINS // 4)
        smooth = np.convolve(lamps, window, "same") / np.convolve(np.ones(BINS), window, "same")
        density = sensor_density * (lamps / (smooth + FAINT * smooth.max() + 1e-30) + 0.01)
        density = density / density.sum()
        edges = np.linspace(low, high, BINS + 1)
        quantiles = np.interp(
            (np.arange(4 * BINS) + 0.5) / (4 * BINS), np.r_[0, np.cumsum(density)], edges
        )
        shares = np.bincount(np.minimum(3 * coordinate, 2).astype(int), density, 3) + 1e-9
        hats = np.maximum(
            1 - np.abs(coordinate * (GAIN_KNOTS - 1) - np.arange(GAIN_KNOTS)[:, None]), 0
        )
        rates = 1 / np.maximum(GAIN_KNOTS * hats @ density, 1)
        band_shares = mi.Vector3f(shares.tolist())
        dr.make_opaque(band_shares)
        return SpectralChannels(
            low=low,
            high=high,
            lamps=own_copy(lamps / (lamps @ density + 1e-30)),
            sensor_density=own_copy(sensor_density),
            coordinate=own_copy(coordinate),
            quantiles=own_copy(quantiles),
            gain_rates=own_copy(rates),
            band_shares=band_shares,
        )

    def _look_up(self, table: mi.Float, wavelengths: mi.Spectrum) -> mi.Spectrum:
        bins = dr.clip(
            mi.Spectrum(wavelengths - self.low) * (BINS / (self.high - self.low)), 0, BINS - 1
        )
        return mi.Spectrum([dr.gather(mi.Float, table, mi.UInt32(x) % BINS) for x in bins])

    def _hats(self, wavelengths: mi.Spectrum) -> list[mi.Spectrum]:
        place = self._look_up(self.coordinate, wavelengths) * (KNOTS - 1)
        return [dr.maximum(1 - dr.abs(place - knot), 0) for knot in range(KNOTS)]

    def _bands(self, wavelengths: mi.Spectrum) -> list[mi.Spectrum]:
        band = dr.floor(3 * self._look_up(self.coordinate, wavelengths))
        return [masked(mi.Spectrum(1), band == index) for index in range(3)]

    def sample(self, u: mi.Float) -> mi.Spectrum:
        first = mi.UInt32(u * BINS) % BINS
        return mi.Spectrum(
            [dr.gather(mi.Float, self.quantiles, first + i * BINS) for i in range(4)]
        )

    def expand(self, stored: Sequence[mi.Float], wavelengths: mi.Spectrum) -> mi.Spectrum:
        return sum(hat * value for hat, value in zip(self._hats(wavelengths), stored, strict=True))

    def gain(self, table: mi.Float, wavelengths: mi.Spectrum) -> mi.Spectrum:
        def at(knot: mi.UInt32) -> mi.Float:
            value = dr.gather(mi.Float, table, knot)
            # A knot under a lamp's line gets most samples, and its gradient would overshoot.
            return dr.lerp(dr.detach(value), value, dr.gather(mi.Float, self.gain_rates, knot))

        places = self._look_up(self.coordinate, wavelengths) * (GAIN_KNOTS - 1)
        return mi.Spectrum(
            [dr.lerp(at(mi.UInt32(x)), at(mi.UInt32(x) + 1), x - dr.floor(x)) for x in places]
        )

    def illuminant(self, wavelengths: mi.Spectrum) -> mi.Spectrum:
        return self._look_up(self.lamps, wavelengths)

    def relative(self, radiance: mi.Spectrum, wavelengths: mi.Spectrum) -> mi.Spectrum:
        return radiance / dr.maximum(self.illuminant(wavelengths), FAINT)

    def as_inputs(self, albedo: mi.Spectrum) -> list[mi.Float]:
        return [grey(albedo)] * KNOTS

    def pooled(self, values: np.ndarray, wavelengths: mi.Spectrum) -> np.ndarray:
        sums = [(np.array(hat) * values).sum() for hat in self._hats(wavelengths)]
        return np.interp(np.linspace(0, KNOTS - 1, GAIN_KNOTS), range(KNOTS), sums)

    def to_bands(self, light: mi.Spectrum, wavelengths: mi.Spectrum) -> mi.Vector3f:
        relative = self.relative(light, wavelengths) / len(light)
        return (
            mi.Vector3f([dr.dot(x, relative) for x in self._bands(wavelengths)]) / self.band_shares
        )

    def from_bands(self, bands: mi.Vector3f, wavelengths: mi.Spectrum) -> mi.Spectrum:
        relative = sum(x * value for x, value in zip(self._bands(wavelengths), bands, strict=True))
        return relative * self.illuminant(wavelengths)
