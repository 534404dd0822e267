"""The light of a scene as data: radiance at surfaces, and irradiance anywhere."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import arrays_in, columns
from neural_radiosity.base.backend import backend_name
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.frozen import materialised
from neural_radiosity.caustics.irradiance import caustic_irradiance
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import Viewpoint, medium_around, vacuum
from neural_radiosity.transport.sharp_part import has_traced_transmission, is_uncached, vertex_query
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.surface import has_lobe

from .irradiance import Receivers
from .measurement import FIRST_SAMPLES, Measurement

PHOTONS_PER_SAMPLE = 2**13  # for caustics in mid-air, whatever the number of points


def _vectors(name: str, given: Any) -> np.ndarray:
    """Rows of x, y and z."""
    try:
        rows: np.ndarray = np.atleast_2d(
            np.array(given, np.float32).T if dr.is_array_v(given) else given
        )
        rows = rows.astype(np.float32)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != 3 or not len(rows) or not np.isfinite(rows).all():
        raise NeuralRadiosityError(
            f"'{name}' must be finite: a mi.Point3f or mi.Vector3f, or an array of shape (N, 3)."
        )
    return rows


def receivers_at(context: SceneContext, points: Any, normals: Any) -> Receivers:
    points = _vectors("points", points)
    normals = _vectors("normals", normals)
    if len(normals) not in (1, len(points)):
        raise NeuralRadiosityError(
            f"There are {len(normals)} normals for {len(points)} points. Give one, or one each."
        )
    lengths = np.linalg.norm(normals.astype(float), axis=1, keepdims=True)
    if not lengths.all():
        raise NeuralRadiosityError(f"Normal {np.argmin(lengths)} is zero, and faces nowhere.")
    points, normals = np.broadcast_arrays(points, normals / lengths)
    receivers = Receivers(
        position=mi.Point3f(columns(points)),
        normal=mi.Vector3f(columns(normals)),
        medium=vacuum(),
        wavelengths=dr.zeros(mi.Ray3f).wavelengths,
    )
    if context.features.media:
        scene = context.scene
        origin = receivers.record().spawn_ray(receivers.normal).o
        receivers.medium = medium_around(scene, origin, Viewpoint.of(scene, scene.sensors()))
    return materialised(receivers)


def _require_integer(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) < 2**32:
        raise NeuralRadiosityError(
            f"'{name}' must be an integer of {least} or more, not {value!r}."
        )


def _require_unchanged(bound: SceneSnapshot) -> None:
    """Paths are traced in the scene as it is, so they cannot find its earlier light."""
    now = SceneSnapshot(bound.scene, bound.digests)
    if not now.state.same_as(bound.state) and now.differences(bound.fingerprint, backend_name()):
        raise NeuralRadiosityError(
            "The scene has been edited since this light was bound to it. "
            "Let the trainer follow the edit, and bind its cache again."
        )


class SceneLight:
    """The solved light of a scene. Get one from ``RadianceCache.bind``."""

    # Loops and ``dr.freeze`` copy these fields, and assign to what they hold. So they get a plain
    # list of what they must watch, and the immutable objects stay behind a function.
    DRJIT_STRUCT: ClassVar = {"_watched": list, "_contents": object}

    _watched: list[Any]
    _contents: Callable[[], tuple[SceneContext, Solution, SceneSnapshot]]

    @staticmethod
    def _of(snapshot: SceneSnapshot, solution: Solution) -> SceneLight:
        light = SceneLight()
        context = SceneContext.of(snapshot, solution.representation)
        light._watched = [context.watched, *arrays_in(solution)]
        light._contents = lambda: (context, solution, snapshot)
        return light

    def _serves(self, si: mi.SurfaceInteraction3f) -> mi.Bool:
        return has_lobe(si, mi.BSDFFlags.Smooth) & ~is_uncached(self._contents()[0], si)

    def radiance(self, si: mi.SurfaceInteraction3f, active: mi.Bool | bool = True) -> mi.Spectrum:
        """What the surface scatters towards ``si.wi``: caustics included, emission not.

        It traces nothing, carries no gradient, and works in symbolic loops and in ``dr.freeze``.
        """
        with dr.suspend_grad():
            context, solution, _ = self._contents()
            served = self._serves(si) & active
            return solution.radiance(vertex_query(context, si, served), served).total()

    def covers(self, si: mi.SurfaceInteraction3f) -> mi.Bool:
        """Where ``radiance`` is all the scattered light: not on mirrors, glass or cut-outs."""
        context = self._contents()[0]
        is_traced = has_lobe(si, mi.BSDFFlags.Delta) | has_traced_transmission(context, si)
        return self._serves(si) & ~is_traced

    def irradiance(
        self, points: Any, normals: Any, samples: int | None = None, seed: int = 0
    ) -> mi.Color3f:
        """∫ L cos dω over the hemisphere that each point faces, on a surface or in mid-air.

        The result is linear sRGB in every variant.

        Args:
            points: A ``mi.Point3f``, or an array of shape (N, 3).
            normals: The same, or one for all points. They need not have unit length.
            samples: Paths for each point. By default, as many as leave 2% of noise.
            seed: Of the samples.
        """
        return self.irradiance_with_error(points, normals, samples, seed)[0]

    def irradiance_with_error(
        self, points: Any, normals: Any, samples: int | None = None, seed: int = 0
    ) -> tuple[mi.Color3f, mi.Float]:
        """``irradiance``, and the standard error of its luminance."""
        _require_integer("seed", seed, least=0)
        if samples is not None:
            _require_integer("samples", samples, least=1)
            samples = int(samples)
        context, solution, snapshot = self._contents()
        photons = PHOTONS_PER_SAMPLE * min(samples or FIRST_SAMPLES, 16 * FIRST_SAMPLES)
        with dr.suspend_grad():
            _require_unchanged(snapshot)
            receivers = receivers_at(context, points, normals)
            mean, error = Measurement(context, solution, receivers, int(seed)).run(samples)
            caustic, variance = caustic_irradiance(
                context, solution, receivers.position, receivers.normal, photons, int(seed)
            )
        error = np.sqrt(error**2 + variance)
        return mi.Color3f(columns(mean + caustic)), mi.Float(np.float32(error))
