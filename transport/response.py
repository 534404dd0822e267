"""Chooses the wavelengths of camera samples, and turns their radiance into a film's channels."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import as_rgb, own_copy
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.nn.channels import Channels, SpectralChannels

from .samples import mix, to_unit

# Gives a sensor's rays and their weights, for a sample of the wavelengths.
Caster = Callable[["mi.Float | float"], tuple["mi.Ray3f", "mi.Spectrum"]]

NODES = 2**12  # samples of a sensor, of four wavelengths each, that stand for its response
RULES = 256  # different sets of wavelengths, of which each group of samples takes one
LARGEST_GROUP = 32
CHANNELS_PER_KERNEL = 3  # the time to compile a kernel grows faster than its size
# Added to the lamps' mean spectrum where wavelengths are chosen, since one lamp may differ from it.
DEFENSIVE = 0.05
# A rule integrates the lamps' spectrum times a few cosines exactly: one cosine for every three of
# its wavelengths, and at most six.
WAVELENGTHS_PER_FUNCTION = 3
MOST_FUNCTIONS = 6


def _central_rays(sensor: mi.Sensor, u: mi.Float | float) -> tuple[mi.Ray3f, mi.Spectrum]:
    return sensor.sample_ray_differential(0.0, u, mi.Point2f(0.5), mi.Point2f(0.5))


def sensor_wavelengths(sensor: mi.Sensor) -> tuple[mi.Spectrum, mi.Spectrum]:
    """The wavelengths that a sensor samples, and their weights, for evenly spaced numbers."""
    index = dr.arange(mi.Float, NODES)
    # Across the film, whose parts may belong to different sensors.
    across = index * 0.618034 - dr.floor(index * 0.618034) if is_batch(sensor) else 0.5
    u = (index + 0.5) / (4 * NODES)
    ray, weight = sensor.sample_ray_differential(0.0, u, mi.Point2f(across, 0.5), mi.Point2f(0.5))
    return ray.wavelengths + dr.zeros(mi.Float, NODES), weight + dr.zeros(mi.Float, NODES)


def is_batch(sensor: mi.Sensor) -> bool:
    return sensor.class_name() == "BatchSensor"


def _responses(film: mi.Film, spectrum: mi.Spectrum, wavelengths: mi.Spectrum) -> list[mi.Float]:
    if not mi.has_flag(film.flags(), mi.FilmFlags.Special):
        return list(mi.spectrum_to_srgb(spectrum, wavelengths))
    return film.prepare_sample(spectrum, wavelengths, film.prepare([]))[:-1]


def _tabulated(film: mi.Film, wavelengths: mi.Spectrum, weight: mi.Spectrum) -> np.ndarray:
    """What each of the ``wavelengths`` adds to each channel, as an array (channel, wavelength)."""
    one_at_a_time = np.tile(weight, 4) * np.eye(4).repeat(NODES, axis=1)
    spectrum = mi.Spectrum(list(map(own_copy, one_at_a_time)))
    repeated = mi.Spectrum(list(map(own_copy, np.tile(wavelengths, 4))))
    responses = _responses(film, spectrum, repeated)
    for first in range(0, len(responses), CHANNELS_PER_KERNEL):
        dr.eval(responses[first : first + CHANNELS_PER_KERNEL])
    return np.array(responses)


@functools.lru_cache(maxsize=8)
def _rules(table: bytes, size: int, exact: bool) -> tuple[np.ndarray, ...]:
    """Wavelengths (rule, node), and weights (channel, rule, node) for radiance and for albedos.

    Each rule is a systematic sample of the lamps' spectrum times the film's response. If it is to
    be ``exact``, its weights are then calibrated (Deville and Särndal, 1992): that leaves smooth
    spectra almost no noise, for a bias that vanishes as the rules grow.
    """
    rows = np.frombuffer(table, np.float32).reshape(-1, 4 * NODES).astype(float)
    (wavelengths, lamps) = rows[:2]
    responses = rows[2:]
    lit = lamps + DEFENSIVE * lamps.mean() + 1e-30
    # Every channel gets the same share, however faint its light.
    shares = np.abs(responses) * lit
    density = (shares / (shares.sum(axis=1, keepdims=True) + 1e-30)).mean(axis=0) + 1e-12
    density = density / density.sum()
    nodes = 4 * size
    position = np.cumsum(density)
    marks = (np.arange(nodes) + (np.arange(RULES)[:, None] + 0.5) / RULES) / nodes
    chosen = np.minimum(np.searchsorted(position, marks), len(position) - 1)
    weights = responses[:, chosen] / (density[chosen] * nodes)
    seen = np.abs(weights) * lit[chosen] + 1e-30
    seen /= seen.sum(axis=-1, keepdims=True)
    if exact:
        count = min(nodes // WAVELENGTHS_PER_FUNCTION, MOST_FUNCTIONS)
        smooth = np.cos(np.pi * position[:, None] * np.arange(count)) * lamps[:, None]
        missing = (responses @ smooth)[:, None] - np.einsum("crn,rnk->crk", weights, smooth[chosen])
        scaled = smooth[chosen] / lit[chosen][..., None] ** 2
        gram = np.einsum("rnk,rnl->rkl", smooth[chosen], scaled) + 1e-3 * np.eye(count)
        weights += np.einsum("rnk,rkl,crl->crn", scaled, np.linalg.inv(gram), missing)
    return wavelengths[chosen], weights * size, seen * size  # a film takes the samples' mean


@dataclass
class Colours:
    """The wavelengths of some samples, and what each adds to the film. In RGB, there are none."""

    wavelengths: mi.Spectrum

    def triples(self, radiance: mi.Spectrum) -> list[mi.Vector3f]:
        """The film's channels, three at a time. The last is repeated to fill its triple."""
        return [as_rgb(radiance)]

    def albedos(self, albedo: mi.Spectrum) -> list[mi.Vector3f]:
        """What those channels see of a reflectance. White gives 1, and nothing less than 0."""
        return [as_rgb(albedo)]


@dataclass
class SpectralColours(Colours):
    weights: list[mi.Spectrum]  # by channel
    albedo_weights: list[mi.Spectrum]

    @staticmethod
    def _triples(weights: list[mi.Spectrum], spectrum: mi.Spectrum) -> list[mi.Vector3f]:
        channels = [dr.dot(weight, spectrum) for weight in weights]
        channels += channels[-1:] * (-len(channels) % 3)
        return [mi.Vector3f(channels[i : i + 3]) for i in range(0, len(channels), 3)]

    def triples(self, radiance: mi.Spectrum) -> list[mi.Vector3f]:
        return self._triples(self.weights, radiance)

    def albedos(self, albedo: mi.Spectrum) -> list[mi.Vector3f]:
        return self._triples(self.albedo_weights, albedo)


class Response:
    """The spectral response of a sensor and its film. In RGB and mono, it changes nothing."""

    channels = 3  # of colour, in the film
    fewest_samples = 2  # that a filtered pixel takes at a time
    fixed_samples = 1  # of ``colour_of``

    def colours(self, key: mi.UInt32, lane: mi.UInt32, size: int) -> Colours:
        """For lanes in groups of ``size``, each of which has a random ``key``."""
        return Colours(mi.Color0f())

    def colour_of(self, spectrum: Callable[[mi.Spectrum], mi.Spectrum]) -> mi.Vector3f:
        """The first three channels of a function of the wavelengths, by one fixed rule."""
        size = self.fixed_samples
        total = mi.Vector3f(0)
        for member in range(size):
            colours = self.colours(mi.UInt32(0), dr.opaque(mi.UInt32, member), size)
            total = total + colours.triples(spectrum(colours.wavelengths))[0] / size
            dr.eval(total)
        return total

    def camera_rays(
        self, cast: Caster, key: mi.UInt32, lane: mi.UInt32, size: int
    ) -> tuple[mi.Ray3f, mi.Spectrum, Colours]:
        """The rays of ``cast`` with their wavelengths, their weights, and their colours."""
        ray, weight = cast(0.5)
        return mi.Ray3f(ray), weight, self.colours(key, lane, size)


class SpectralResponse(Response):
    """Tabulated by sampling the sensor, so it holds for any response curve and any film."""

    fixed_samples = 6
    fewest_samples = 4  # 16 wavelengths leave no visible colour noise

    def __init__(self, sensor: mi.Sensor, stored: Channels, exact: bool) -> None:
        wavelengths, weight = sensor_wavelengths(sensor)
        lamps = stored.illuminant(wavelengths) + 0 * wavelengths  # as wide as the wavelengths
        dr.eval(wavelengths, weight, lamps)
        by_channel = _tabulated(sensor.film(), wavelengths, weight / NODES)
        table = np.vstack([np.ravel(wavelengths), np.ravel(lamps), by_channel])
        self.table = np.float32(table[:, np.argsort(table[0])])
        self.channels = len(by_channel)
        self.exact = exact

        seen = table[0, by_channel.any(axis=0)]
        low = seen.min(initial=np.inf)
        high = seen.max(initial=0)
        if isinstance(stored, SpectralChannels) and (
            low < stored.low - 1 or high > stored.high + 1
        ):
            raise NeuralRadiosityError(
                f"The sensor sees from {low:.0f} to {high:.0f} nm, but the cache holds only "
                f"{stored.low:.0f} to {stored.high:.0f} nm. Train a new one with this sensor in "
                "the scene, or among the trainer's 'sensors'."
            )
        self.central = dr.sum(_central_rays(sensor, 0.5)[1])
        dr.make_opaque(self.central)

    def colours(self, key: mi.UInt32, lane: mi.UInt32, size: int) -> Colours:
        size = max(each for each in range(1, LARGEST_GROUP + 1) if size % each == 0)
        wavelengths, weights, albedo_weights = _rules(self.table.tobytes(), size, self.exact)
        each = dr.opaque(mi.UInt32, size)
        entry = mix(key, lane // each) % RULES * each + lane % each

        def gathered(values: np.ndarray) -> mi.Spectrum:
            # A sample's four wavelengths lie a quarter of its rule apart.
            by_sample = values.reshape(RULES, 4, size).transpose(0, 2, 1)
            return dr.gather(mi.Spectrum, own_copy(by_sample.ravel()), entry)

        return SpectralColours(
            wavelengths=gathered(wavelengths),
            weights=[gathered(each) for each in weights],
            albedo_weights=[gathered(each) for each in albedo_weights],
        )

    def camera_rays(
        self, cast: Caster, key: mi.UInt32, lane: mi.UInt32, size: int
    ) -> tuple[mi.Ray3f, mi.Spectrum, Colours]:
        ray, weight, colours = super().camera_rays(cast, key, lane, size)
        ray.wavelengths = colours.wavelengths
        # The colours hold the weight of the wavelengths, so only that of the geometry is left.
        geometric = (dr.sum(weight) / self.central) & (self.central > 0)
        return ray, mi.Spectrum(geometric), colours


class BatchResponse(SpectralResponse):
    """The sensors of a batch each have a curve of their own, and so choose their wavelengths."""

    def __init__(self, sensor: mi.Sensor, stored: Channels, exact: bool) -> None:
        super().__init__(sensor, stored, exact)
        self.film = sensor.film()

    def camera_rays(
        self, cast: Caster, key: mi.UInt32, lane: mi.UInt32, size: int
    ) -> tuple[mi.Ray3f, mi.Spectrum, Colours]:
        # A sensor spreads its four wavelengths a quarter apart. A group fills the gaps evenly.
        each = dr.opaque(mi.UInt32, size)
        stratum = mi.Float(lane % each) + to_unit(mix(key, lane // each))
        ray, weight = cast(stratum / (4 * mi.Float(each)))
        alone = [mi.Spectrum(row) * weight for row in np.eye(4).tolist()]
        by_wavelength = [_responses(self.film, single, ray.wavelengths) for single in alone]
        weights = [mi.Spectrum(list(channel)) for channel in zip(*by_wavelength, strict=True)]
        colours = SpectralColours(ray.wavelengths, weights, [mi.Spectrum(0.25)] * len(weights))
        return mi.Ray3f(ray), mi.Spectrum(1), colours


def response_of(sensor: mi.Sensor | None, stored: Channels, exact: bool = True) -> Response:
    """Without a ``sensor``, that of a plain camera: linear sRGB."""
    if not mi.is_spectral:
        return Response()
    sensor = sensor or mi.load_dict({"type": "perspective"})
    kind = BatchResponse if is_batch(sensor) else SpectralResponse
    return kind(sensor, stored, exact)


def reflectance_colour(reflectance: Callable[[mi.Spectrum], mi.Spectrum]) -> mi.Vector3f:
    """The linear sRGB colour of a function of the wavelengths, in daylight."""
    if not mi.is_spectral:
        return Response().colour_of(reflectance)
    daylight = mi.load_dict({"type": "d65"})
    si = dr.zeros(mi.SurfaceInteraction3f)

    def reflected(wavelengths: mi.Spectrum) -> mi.Spectrum:
        si.wavelengths = wavelengths
        return reflectance(wavelengths) * daylight.eval(si)

    return response_of(None, Channels()).colour_of(reflected)
