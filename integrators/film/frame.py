"""Turns camera paths into an image on a sensor's film, a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterator

import drjit as dr
import mitsuba as mi
from tqdm import tqdm

from neural_radiosity.transport.samples import mix

from .adaptive import allocate, first_round, variances
from .camera_samples import CameraSamples, SampleLayout, Shader, trace_band
from .denoise import REACH
from .moments import PixelMoments
from .raster import Raster, Rectangle
from .tile import FilmTile

SAMPLES_PER_PASS, PIXELS_PER_TILE = 2**21, 2**20  # these bound a frame's memory
# Fewer samples say nothing about a pixel's noise.
FEWEST_TO_DENOISE = 4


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


def strips(film: mi.Film, denoised: bool) -> Iterator[tuple[Rectangle, Rectangle]]:
    """Parts of the crop window, each with the pixels to sample so that it shows no seam."""
    crop, whole = Rectangle(*film.crop_offset(), *film.crop_size()), Rectangle(0, 0, *film.size())
    spread = film.rfilter().border_size()
    border, reach = spread * film.sample_border(), REACH * denoised
    limit = crop.grown(border + reach).within(whole.grown(border))
    for strip in crop.rows(max(4 * REACH, PIXELS_PER_TILE // crop.width)):
        yield strip, strip.grown(spread + reach).within(limit)


def passes(area: Rectangle, spp: int) -> Iterator[tuple[Rectangle, int]]:
    """Bands of rows, and the samples that each of their pixels gets in that pass."""
    most_spp = max(4, SAMPLES_PER_PASS // area.width // 4 * 4)
    for done in range(0, spp, most_spp):
        count = min(most_spp, spp - done)
        for band in area.rows(most_spp // count):
            yield band, count


def take_rounds(
    shade: Shader, sensor: mi.Sensor, band: Rectangle, spp: int, seed: mi.UInt32, adaptive: bool
) -> tuple[list[CameraSamples], PixelMoments | None]:
    """The samples of a band: one even round, or two and their moments."""
    even = SampleLayout.one_each(band.width * band.height, first_round(spp) if adaptive else spp)
    first = trace_band(shade, sensor, band, even, seed)
    if not adaptive:
        return [first], None
    moments = PixelMoments.of(first)
    layout = allocate(*variances(Raster.of(band.width, band.height), moments, spp), spp)
    second = trace_band(shade, sensor, band, layout, seed)
    return [first, second], moments + PixelMoments.of(second)


def _return_spare_memory(film: mi.Film) -> None:
    """Dr.Jit keeps freed blocks by size, and each stage of a large frame needs other sizes."""
    if dr.prod(film.crop_size()) > PIXELS_PER_TILE:
        dr.flush_malloc_cache()


def render_frame(
    shade: Shader,
    sensor: mi.Sensor,
    seed: int | mi.UInt32,
    spp: int,
    adaptive: bool,
    progress: bool,
) -> None:
    """Fill the sensor's film. An ``adaptive`` frame is also denoised."""
    film, sampler = sensor.film(), sensor.sampler()
    if spp:
        sampler.set_sample_count(spp)
    spp, channels = sampler.sample_count(), film.prepare([])
    width, height = film.crop_size()
    total = dr.zeros(mi.Float, width * height * channels)
    key, number = sampler_seed(sensor, seed), 0
    denoised = adaptive and spp >= FEWEST_TO_DENOISE
    work = [(strip, area, list(passes(area, spp))) for strip, area in strips(film, denoised)]
    count = sum(len(bands) for *_, bands in work)
    bar = tqdm(desc="Rendering", total=count, unit="pass", delay=2) if progress else None
    for strip, area, bands in work:
        tile = FilmTile(film, area.grown(film.rfilter().border_size()), channels)
        for band, band_spp in bands:
            if number:
                dr.sync_thread()  # or queued passes would hold their buffers all at once
            band_seed, number = mix(key, dr.opaque(mi.UInt32, number)), number + 1
            tile.add(
                band, band_spp, *take_rounds(shade, sensor, band, band_spp, band_seed, denoised)
            )
            if bar is not None:
                bar.update()
        left, top = film.crop_offset()
        _return_spare_memory(film)
        tile.copy_to(total, Rectangle(left, top, width, height), strip)
        del tile
        _return_spare_memory(film)
    if bar is not None:
        bar.close()
    image = mi.TensorXf(total, (height, width, channels))
    film.put_block(mi.ImageBlock(image, mi.ScalarPoint2i(film.crop_offset()), None, False))
