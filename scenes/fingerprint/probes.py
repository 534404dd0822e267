"""Evaluates materials, lights and shapes at fixed inputs, to see properties that Mitsuba hides.

The inputs are in each object's own frame, so the results depend neither on where it is used
nor on how a Mitsuba version orients a mesh's tangents. They are stored in cache files: a change
here needs a new format version.
"""

from __future__ import annotations

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy

from .digests import SIZE, chirps

COUNT = 256  # probes of each object
# Results pass through approximate instructions, so they are compared more loosely than parameters.
WEIGHT = 0.01


class Prober:
    """The same fixed inputs, for any number of objects."""

    def __init__(self) -> None:
        steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[:, None]
        self.numbers = (steps * np.arange(1, COUNT + 1) % 1).astype(np.float32)
        u = self.uniform = list(map(own_copy, self.numbers))
        si = self.si = dr.zeros(mi.SurfaceInteraction3f)
        si.t = 1
        si.n = mi.Normal3f(0, 0, 1)
        si.dp_du = mi.Vector3f(1, 0, 0)
        si.dp_dv = mi.Vector3f(0, 1, 0)
        si.sh_frame = mi.Frame3f(si.dp_du, si.dp_dv, mi.Vector3f(si.n))
        si.uv = 2 * mi.Point2f(u[0], u[1]) - 0.5  # beyond a texture's edge, where it wraps
        angle = 2 * np.pi * self.numbers[2]
        height = 1.98 * self.numbers[3] - 0.99
        ring = np.sqrt(1 - height**2)
        self.directions = np.array([ring * np.cos(angle), ring * np.sin(angle), height], np.float32)
        si.wi = mi.Vector3f(_points(self.directions))
        if mi.is_spectral:
            si.wavelengths = mi.Spectrum([360 + 117.5 * (i + u[7]) for i in range(4)])

    def digest(self, source: mi.Object) -> np.ndarray:
        with dr.suspend_grad():
            results = self._probe(source)
            dr.eval(results)
        if not results:
            return np.zeros(SIZE)
        rows = np.array([np.broadcast_to(result, COUNT) for result in results], np.float64)
        rows = np.nan_to_num(rows, posinf=0, neginf=0).ravel()
        return WEIGHT * (chirps(len(rows)) * rows).sum(axis=1) / np.sqrt(len(rows))

    def _probe(self, source: mi.Object) -> list[mi.Float]:
        if isinstance(source, mi.BSDF):
            return self._probe_material(source)
        if isinstance(source, mi.Emitter):
            return self._probe_light(source)
        if isinstance(source, mi.Volume):
            return self._probe_volume(source)
        if isinstance(source, mi.Shape) and source.shape_type() == int(mi.ShapeType.SDFGrid):
            return self._probe_surface(source)
        return []

    def _probe_material(self, bsdf: mi.BSDF) -> list[mi.Float]:
        u = self.uniform
        sample, weight = bsdf.sample(mi.BSDFContext(), self.si, u[4], mi.Point2f(u[5], u[6]), True)
        found = dr.max(weight) > 0
        density = 0.1 * dr.log(1 + sample.pdf)
        return [x & found for x in (*dr.log(weight + 0.01), *sample.wo, density)]

    def _probe_light(self, emitter: mi.Emitter) -> list[mi.Float]:
        if emitter.get_shape() is not None:
            return _relative(emitter.eval(self.si, True))
        # Mostly ahead of the light, since a spot or a projector may be narrow.
        spread = np.tan(1.5 * self.numbers[4] ** 2)
        local = np.vstack([spread * self.directions[:2], np.ones(COUNT)])
        matrix = np.array(emitter.world_transform().matrix, np.float64).reshape(4, 4)
        distance = 1 + np.linalg.norm(matrix[:3, 3])
        receiver = dr.zeros(mi.Interaction3f)
        receiver.wavelengths = self.si.wavelengths
        receiver.p = _points(distance * matrix[:3, :3] @ local + matrix[:3, 3:])
        sample, weight = emitter.sample_direction(receiver, mi.Point2f(*self.uniform[5:7]), True)
        return [*_relative(weight), *sample.d]

    def _probe_volume(self, volume: mi.Volume) -> list[mi.Float]:
        place = dr.zeros(mi.Interaction3f)
        place.p = _points(self._around(volume.bbox()))
        place.wavelengths = self.si.wavelengths
        if volume.channel_count() == 6:  # the matrix of a microflake distribution
            return list(volume.eval_6(place, True))
        return _relative(volume.eval(place, True))

    def _probe_surface(self, shape: mi.Shape) -> list[mi.Float]:
        ray = mi.Ray3f(_points(self._around(shape.bbox())), self.si.wi)
        hit = dr.zeros(mi.PreliminaryIntersection3f)
        hit.t = 0  # a distance field has a normal everywhere
        return list(shape.compute_surface_interaction(ray, hit).sh_frame.n)

    def _around(self, box: Any) -> np.ndarray:
        low, high = np.array([box.min, box.max], np.float64)[..., None]
        return low + (high - low) * (1.4 * self.numbers[5:8] - 0.2)


def _points(rows: np.ndarray) -> mi.Point3f:
    return mi.Point3f(list(map(own_copy, rows)))


def _relative(values: mi.Spectrum) -> list[mi.Float]:
    """Light of any strength as numbers that change by its relative change."""
    dr.eval(values)
    rows = np.abs(np.nan_to_num(np.array(values, np.float64), posinf=0, neginf=0))
    return [own_copy(np.log(row + 0.1 * rows.mean() + 1e-30)) for row in rows]
