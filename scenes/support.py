"""Refuses scenes whose light the cache cannot represent."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError, warn

from .graph import Node, shape_nodes

MEDIA_REFUSAL = (
    "The scene has a participating medium, and neural_radiosity caches light on surfaces only. "
    "Remove the medium, or render with 'volpath'."
)


def _only_tints_glass(medium: Node, shape: Node) -> bool:
    albedos = [v for name, v in medium.all_values().items() if name.startswith("albedo.")]
    refracts = mi.BSDFFlags.DeltaTransmission | mi.BSDFFlags.GlossyTransmission
    scatters = not albedos or any(np.any(np.array(albedo)) for albedo in albedos)
    return not scatters and bool(shape.object.bsdf().flags() & refracts)


def require_supported_sensor(sensor: mi.Sensor) -> None:
    if sensor.get_medium() is not None:
        raise NeuralRadiosityError(MEDIA_REFUSAL)


def require_supported_scene(graph: Node) -> None:
    for sensor in graph.object.sensors():
        require_supported_sensor(sensor)
    tinted = False
    for shape in shape_nodes(graph):
        interior = shape.child("interior_medium")
        if shape.child("exterior_medium") or (interior and not _only_tints_glass(interior, shape)):
            raise NeuralRadiosityError(MEDIA_REFUSAL)
        tinted |= interior is not None
    if tinted:
        warn(
            "The absorbing medium inside the scene's glass is ignored, as 'path' ignores it. "
            "Only 'volpath' renders that tint."
        )
