"""Turns camera paths into an image on a sensor's film, a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.progress import progress_bar
from neural_radiosity.transport.response import Response
from neural_radiosity.transport.samples import mix

from .adaptive import Effort
from .camera_samples import Shader
from .checks import Checker
from .raster import Rectangle
from .rounds import BandSampler
from .tile import FilmTile

# these bound a frame's memory
SAMPLES_PER_PASS = 2**21
LARGEST_UNTILED = 2**20  # pixels
TILE_SIDE = 640
MOST_SPP = 2**24  # a pixel's count of samples is a number in single precision
SLOW_FRAME = 2.0  # seconds after which a frame shows its progress
# Fewer samples say nothing about a pixel's noise.
FEWEST_TO_FILTER = 4
MARGIN = 16  # pixels that are sampled beyond a crop window or a tile, for the filters to read
POOR_SHARE = 0.1  # a frame reports the error that the cache exceeds in this share of its pixels

Weights = tuple[np.ndarray, np.ndarray]  # of a tile's rows and of its columns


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


def _is_large(film: mi.Film) -> bool:
    return dr.prod(film.crop_size()) > LARGEST_UNTILED


def _fade(span: range, own: range, whole: range, margin: int) -> np.ndarray:
    """The weights along a ``span``, which is a tile's ``own`` pixels and a ``margin``."""
    centre = np.array(span) + 0.5
    length = 2 * margin or 1
    share = np.ones(len(span))
    if own.start != whole.start:
        share = np.clip(0.5 + (centre - own.start) / length, 0, 1)
    if own.stop != whole.stop:
        share -= np.clip(0.5 + (centre - own.stop) / length, 0, 1)
    return share


def tiles_of(film: mi.Film, filtered: bool) -> Iterator[tuple[Rectangle, Rectangle, Weights]]:
    """Parts of the crop window, the pixels to sample for each, and their weights.

    Filtered parts overlap and fade into each other, since their coarse noise differs.
    """
    crop = Rectangle.crop_of(film)
    whole = Rectangle.whole(film)
    spread = film.rfilter().border_size()
    border = spread if film.sample_border() else 0
    margin = MARGIN if filtered else 0
    limit = crop.grown(border + margin).within(whole.grown(border))
    for tile in crop.squares(TILE_SIDE) if _is_large(film) else [crop]:
        part = tile.grown(margin).within(crop)
        down = _fade(part.ys, tile.ys, crop.ys, margin)
        across = _fade(part.xs, tile.xs, crop.xs, margin)
        weights = down, across
        yield part, part.grown(spread + (margin if part == crop else 0)).within(limit), weights


def passes(area: Rectangle, spp: int) -> Iterator[tuple[Rectangle, int]]:
    """Bands of rows, and the samples that each of their pixels gets in that pass."""
    most_spp = max(4, SAMPLES_PER_PASS // area.width // 4 * 4)
    for done in range(0, spp, most_spp):
        count = min(most_spp, spp - done)
        for band in area.rows(most_spp // count):
            yield band, count


def _return_spare_memory(film: mi.Film) -> None:
    """Dr.Jit keeps freed blocks by size, and each stage of a large frame needs other sizes."""
    if _is_large(film):
        dr.flush_malloc_cache()


def render_frame(
    shade: Shader,
    sensor: mi.Sensor,
    response: Response,
    seed: int | mi.UInt32,
    effort: Effort,
    filtered: bool = False,
    check: Checker | None = None,
    progress: bool = False,
) -> float:
    """Fill the sensor's film. A ``filtered`` frame is sampled adaptively, checked and denoised.

    Returns the cache's relative error in the worst parts of the view, or 0 if that is not known.
    """
    film = sensor.film()
    sampler = sensor.sampler()
    if (effort.spp or sampler.sample_count()) > MOST_SPP:
        raise NeuralRadiosityError(f"A frame takes at most {MOST_SPP} samples per pixel.")
    if effort.spp:
        sampler.set_sample_count(effort.spp)
    spp = sampler.sample_count()
    channels = film.prepare([])
    window = Rectangle.crop_of(film)
    total = dr.zeros(mi.Float, window.width * window.height * channels)
    key = sampler_seed(sensor, seed)
    number = 0
    errors = []
    filtered = filtered and spp >= FEWEST_TO_FILTER
    if not filtered:
        check = None
    history = None if check is None else check.history
    bands = BandSampler(shade, sensor, response, None if check is None else check.series)
    parts = list(tiles_of(film, filtered))
    samples = sum(area.width * area.height * spp for _, area, _ in parts)
    bar = progress_bar("Rendering", delay=SLOW_FRAME, disable=not progress)
    for part, area, weights in parts:
        padded = area.grown(film.rfilter().border_size())
        tiles = [FilmTile(film, padded) for _ in range(0, response.channels, 3)]
        for band, band_spp in passes(area, spp):
            if number:
                dr.sync_thread()  # or queued passes would hold their buffers all at once
            band_seed = mix(key, dr.opaque(mi.UInt32, number))
            number += 1
            if filtered:
                taken = bands.adaptively(band, replace(effort, spp=band_spp), band_seed)
            else:
                taken = bands.evenly(band, band_spp, band_seed)
            for index, tile in enumerate(tiles):
                tile.add(band, band_spp, taken[index])
            del taken
            bar.update(min(band.width * band.height * band_spp / samples, 1 - bar.n))
        _return_spare_memory(film)
        for index, tile in enumerate(tiles):
            share = None if history is None else partial(history.shared, sensor, padded, index)
            if (error := tile.finish(share)) is not None:
                errors.append(np.array(error)[::7])  # a sample is enough for a quantile
            tile.add_to(total, window, part, own_copy(np.outer(*weights).ravel()), index)
        del tile, tiles
        _return_spare_memory(film)
    bar.close()
    image = mi.TensorXf(total, (window.height, window.width, channels))
    film.put_block(mi.ImageBlock(image, mi.ScalarPoint2i(film.crop_offset()), None, False))
    # Under a depth limit, the correction also holds the light of the longer paths.
    if check is None or check.series.bounces is not None:
        return 0.0
    return min(float(np.quantile(np.concatenate(errors), 1 - POOR_SHARE)), 1.0)
