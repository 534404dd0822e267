"""Sends a group of camera rays through each pixel of a band."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from neural_radiosity.transport.light import Light
from neural_radiosity.transport.samples import Samples

from .groups import Groups
from .rectangle import Rectangle

Shader = Callable[["mi.Ray3f", Samples, Groups], Light]

PIXEL, APERTURE, TIME = range(3)


@dataclass
class Shots:
    """Finished samples, placed relative to their band."""

    groups: Groups
    position: mi.Point2f
    light: Light


def shoot(
    shade: Shader, sensor: mi.Sensor, band: Rectangle, groups: Groups, seed: mi.UInt32
) -> Shots:
    film = sensor.film()
    left, top, width = (
        dr.opaque(mi.UInt32, value % 2**32) for value in (band.left, band.top, band.width)
    )
    dr.make_opaque(seed)
    samples, pixel = groups.samples(seed), groups.pixel
    corner = mi.Point2f(mi.Float(pixel % width), mi.Float(pixel // width))
    jittered = corner + samples.square(PIXEL)

    offset, size = mi.Point2f(film.crop_offset()), mi.Vector2f(film.crop_size())
    dr.make_opaque(offset, size)
    on_film = jittered + mi.Point2f(mi.Point2i(left, top)) - offset
    # A time of zero times a sample would be a constant as wide as the pass, and recompile.
    exposure = sensor.shutter_open_time()
    ray, weight = sensor.sample_ray_differential(
        sensor.shutter_open() + (exposure * samples.line(TIME) if exposure else 0),
        0.5,
        on_film / size,
        samples.square(APERTURE),
    )
    position = corner if film.rfilter().is_box_filter() else jittered
    if not film.rfilter().is_box_filter():
        dr.schedule(position)
    light = shade(mi.Ray3f(ray), samples, groups)
    light.scale(weight)
    return Shots(groups, position, light)
