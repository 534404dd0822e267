"""Turns camera paths into an image on a sensor's film, one band of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
from tqdm import tqdm

from neural_radiosity.base.internals import settle
from neural_radiosity.transport.samples import Samples, mix

from .adaptive import allocate, need, rounds, weights
from .groups import Groups

# Given rays and their random numbers: radiance, and whether it counts towards alpha.
Shader = Callable[["mi.Ray3f", Samples, Groups], tuple["mi.Spectrum", "mi.Bool"]]

SAMPLES_PER_PASS = 2**22
PIXEL, APERTURE, TIME = range(3)


@dataclass(frozen=True)
class Band:
    """``spp`` samples of each pixel of a rectangle, in the film's coordinates."""

    left: int
    top: int
    width: int
    height: int
    spp: int


def bands(film: mi.Film, spp: int) -> Iterator[Band]:
    """The passes of a frame."""
    border = film.rfilter().border_size() if film.sample_border() else 0
    left, top = (offset - border for offset in film.crop_offset())
    width, height = (size + 2 * border for size in film.crop_size())
    most_spp = max(2, SAMPLES_PER_PASS // width // 2 * 2)
    for done in range(0, spp, most_spp):
        count = min(most_spp, spp - done)
        rows = most_spp // count
        for row in range(0, height, rows):
            yield Band(left, top + row, width, min(rows, height - row), count)


def sampler_seed(sensor: mi.Sensor, seed: int | mi.UInt32) -> mi.UInt32:
    """A seed that depends on ``mi.render``'s and on that of the sensor's sampler."""
    sampler = sensor.sampler().fork()
    sampler.set_samples_per_wavefront(1)
    seed = mi.UInt32(seed)
    dr.make_opaque(seed)
    sampler.seed(seed, 1)
    key = mix(dr.reinterpret_array(mi.UInt32, sampler.next_1d()), seed)
    dr.make_opaque(key)
    return key


@dataclass
class Shots:
    """Finished samples, placed relative to their band."""

    groups: Groups
    position: mi.Point2f
    radiance: mi.Spectrum
    opaque: mi.Bool


def shoot(shade: Shader, sensor: mi.Sensor, band: Band, groups: Groups, seed: mi.UInt32) -> Shots:
    film = sensor.film()
    left, top, width = (
        dr.opaque(mi.UInt32, value % 2**32) for value in (band.left, band.top, band.width)
    )
    dr.make_opaque(seed)
    samples, pixel = groups.samples(seed), groups.pixel
    corner = mi.Point2f(mi.Float(pixel % width), mi.Float(pixel // width))
    jittered = corner + samples.square(PIXEL)

    on_film = jittered + mi.Point2f(mi.Point2i(left, top)) - mi.ScalarPoint2f(film.crop_offset())
    # A time of zero times a sample would be a constant as wide as the pass, and recompile.
    exposure = sensor.shutter_open_time()
    ray, weight = sensor.sample_ray_differential(
        sensor.shutter_open() + (exposure * samples.line(TIME) if exposure else 0),
        0.5,
        on_film / mi.ScalarVector2f(film.crop_size()),
        samples.square(APERTURE),
    )
    position = corner if film.rfilter().is_box_filter() else jittered
    dr.schedule(position)
    radiance, opaque = shade(mi.Ray3f(ray), samples, groups)
    return Shots(groups, position, radiance * weight, opaque)


def splat(block: mi.ImageBlock, film: mi.Film, shots: Shots, weight: mi.Float) -> None:
    radiance = shots.radiance
    values = [radiance[0]] * 3 if len(radiance) == 1 else list(radiance)
    if mi.has_flag(film.flags(), mi.FilmFlags.Alpha):
        values.append(dr.select(shots.opaque, 1.0, 0.0))
    block.put(shots.position, [*(value * weight for value in values), weight])
    dr.eval(block.tensor())


def render_band(
    shade: Shader, sensor: mi.Sensor, band: Band, channels: int, seed: mi.UInt32, adaptive: bool
) -> mi.ImageBlock:
    film = sensor.film()
    block = mi.ImageBlock(
        [band.width, band.height], [0, 0], channels, film.rfilter(), True,
        coalesce=band.spp >= 4, warn_negative=False, warn_invalid=False,
    )  # fmt: skip
    size, share = rounds(band.spp) if adaptive else (band.spp, 0)
    taken = [shoot(shade, sensor, band, Groups.one_each(band.width * band.height, size), seed)]
    if share:
        groups = allocate(need(taken[0].groups, taken[0].radiance, band.width), size, share)
        taken.append(shoot(shade, sensor, band, groups, mix(seed, 0)))
    for shots, weight in zip(taken, weights([shots.groups for shots in taken]), strict=True):
        splat(block, film, shots, shots.groups.per_sample(weight))
    return block


def add_band(total: mi.Float, film: mi.Film, band: Band, block: mi.ImageBlock) -> None:
    """Like ``put_block``, which would compile a kernel for each band's offset."""
    _, block_width, channels = block.tensor().shape
    (crop_left, crop_top), (width, height) = film.crop_offset(), film.crop_size()
    index = dr.arange(mi.Int32, len(block.tensor().array))
    pixel = index // channels
    x = pixel % block_width + (band.left - block.border_size() - crop_left)
    y = pixel // block_width + dr.opaque(mi.Int32, band.top - block.border_size() - crop_top)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    target = mi.UInt32((y * width + x) * channels + index % channels)
    dr.scatter_add(total, block.tensor().array, target, inside, mode=dr.ReduceMode.NoConflicts)
    dr.eval(total)


def render_frame(
    shade: Shader,
    sensor: mi.Sensor,
    seed: int | mi.UInt32,
    spp: int,
    adaptive: bool,
    progress: bool,
) -> None:
    """Fill the sensor's film."""
    film, sampler = sensor.film(), sensor.sampler()
    if spp:
        sampler.set_sample_count(spp)
    channels = film.prepare([])
    width, height = film.crop_size()
    total = dr.zeros(mi.Float, width * height * channels)
    key = sampler_seed(sensor, seed)
    settle(sensor)
    passes = list(bands(film, sampler.sample_count()))
    for number, band in enumerate(
        tqdm(passes, "Rendering", unit="pass", delay=2) if progress else passes
    ):
        if number:
            dr.sync_thread()  # or queued passes would hold their buffers all at once
        band_seed = mix(key, dr.opaque(mi.UInt32, number))
        block = render_band(shade, sensor, band, channels, band_seed, adaptive)
        add_band(total, film, band, block)
    image = mi.TensorXf(total, (height, width, channels))
    film.put_block(mi.ImageBlock(image, mi.ScalarPoint2i(film.crop_offset()), None, False))
