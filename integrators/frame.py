"""Turns camera paths into an image on a sensor's film."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.model import Model
from neural_radiosity.transport.samples import Samples

Radiance = Callable[
    ["mi.Scene", Model, "mi.Ray3f", Samples, "mi.Bool"], tuple["mi.Spectrum", "mi.Bool"]
]

# Bounds the time for which a frame cannot be interrupted. No memory is needed per sample.
SAMPLES_PER_PASS = 2**24
PIXEL, APERTURE, TIME = range(3)


def sampled_window(film: mi.Film) -> tuple[tuple[int, int], tuple[int, int]]:
    """Offset and size of the pixels in which rays start."""
    border = film.rfilter().border_size() if film.sample_border() else 0
    (x, y), (width, height) = film.crop_offset(), film.crop_size()
    return (x - border, y - border), (width + 2 * border, height + 2 * border)


def render_pass(
    radiance: Radiance,
    scene: mi.Scene,
    model: Model,
    sensor: mi.Sensor,
    seed: mi.UInt32,
    first_pixel: mi.UInt32,
    pixels: int,
    spp: int,
    layout: tuple,
) -> mi.TensorXf:
    """Splat all samples of a run of pixels into a new image block."""
    film = sensor.film()
    (left, top), (width, height) = sampled_window(film)
    lane, count = dr.arange(mi.UInt32, pixels * spp), dr.opaque(mi.UInt32, spp)
    pixel = lane // spp + first_pixel
    active = pixel < width * height
    samples = Samples.grouped(seed, lane, spp).fork(first_pixel)

    corner = mi.Point2f(mi.Float(pixel % width) + left, mi.Float(pixel // width) + top)
    position = corner + samples.square(PIXEL)
    ray, weight = sensor.sample_ray(
        sensor.shutter_open() + sensor.shutter_open_time() * samples.line(TIME),
        0.5,
        (position - mi.ScalarPoint2f(film.crop_offset())) / mi.ScalarVector2f(film.crop_size()),
        samples.square(APERTURE),
    )
    value, opaque = radiance(scene, model, ray, samples, active)
    value = value * weight

    colour = [value[0]] * 3 if len(value) == 1 else list(value)
    alpha = [dr.select(opaque, 1.0, 0.0)] if mi.has_flag(film.flags(), mi.FilmFlags.Alpha) else []
    block = film.create_block()
    block.set_coalesce(block.coalesce() and spp >= 4)
    block.put(corner if film.rfilter().is_box_filter() else position, [*colour, *alpha, 1], active)
    return block.tensor()
