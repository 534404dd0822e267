"""What a scene's media do, and when a cache cannot serve them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError, warn

from .graph import Node, objects_of


@dataclass(frozen=True)
class MediaKinds:
    """Which ways of crossing a medium a scene needs."""

    heterogeneous: bool = False
    textured_albedo: bool = False  # of a homogeneous medium

    @staticmethod
    def of(graph: Node) -> MediaKinds:
        heterogeneous = any(not each.is_homogeneous() for each in objects_of(graph, mi.Medium))
        return MediaKinds(heterogeneous, _varies_in_homogeneous_medium(graph, "albedo"))


def _varies_in_homogeneous_medium(graph: Node, name: str) -> bool:
    media = (node for node in graph.descendants() if isinstance(node.object, mi.Medium))
    volumes = (node.child(name) for node in media if node.object.is_homogeneous())
    return any(each is None or each.object.class_name() != "ConstVolume" for each in volumes)


def _is_black(value: Any) -> bool:
    numbers = np.ravel(value)
    # Spectral variants keep an RGB colour as three coefficients, of which black's last is huge.
    return bool(numbers[2] < -1000) if mi.is_spectral and len(numbers) == 3 else not numbers.any()


def scatters(graph: Node) -> bool:
    """Whether some medium does more than absorb."""
    for node in graph.descendants():
        if isinstance(node.object, mi.Medium):
            albedos = [v for name, v in node.all_values().items() if name.startswith("albedo.")]
            if not albedos or not all(map(_is_black, albedos)):
                return True
    return False


def require_supported_sensor(graph: Node, sensor: mi.Sensor) -> None:
    medium = sensor.get_medium()
    if medium is not None and medium not in objects_of(graph, mi.Medium):
        raise NeuralRadiosityError(
            "The sensor is in a medium that the scene does not have, so the cache knows nothing "
            "of it. Put the sensor into the scene, or give it the medium of one that is."
        )


def warn_about_media(graph: Node) -> None:
    if _varies_in_homogeneous_medium(graph, "sigma_t"):
        warn(
            "The 'sigma_t' of a homogeneous medium varies in space, which Mitsuba does not define. "
            "Each ray takes its value at its origin. Make the medium 'heterogeneous'."
        )


def phase_volumes(graph: Node) -> list[mi.Volume]:
    """The volumes of phase functions, which Mitsuba does not show to ``dr.freeze``."""
    phases = (node for node in graph.descendants() if isinstance(node.object, mi.PhaseFunction))
    return list(dict.fromkeys(each for node in phases for each in objects_of(node, mi.Volume)))
