"""Fits new or inherited networks to a scene's size."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import channel_count
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.model import Model, initial_weights
from neural_radiosity.scenes.graph import Node

from .extent import inhabited_bounds
from .needs import handling
from .origins import Rays
from .settings import Settings


def initial_model(graph: Node, starts: Rays, settings: Settings, old: Model | None) -> Model:
    """A model over the scene's bounds, with the weights of ``old`` if there is one."""
    architecture = settings.architecture()
    center, axes, radius = inhabited_bounds(graph.object, starts, architecture.edge_resolution > 0)
    model = Model(
        architecture,
        dict(old.weights)
        if old
        else as_weights(initial_weights(architecture, channel_count(), settings.seed)),
        mi.Point3f(center.tolist()),
        mi.Matrix3f(axes.tolist()),
        mi.Float(radius),
        mi.Float(1),
        handling(graph, radius),
    )
    if old is not None:
        shift = np.abs(np.ravel(old.center) - center).max() + abs(old.radius[0] - radius)
        # The old grid is worth keeping only if it still covers the scene.
        if shift < min(radius, old.radius[0]):
            model.center, model.radius = mi.Point3f(old.center), mi.Float(old.radius)
            model.axes = mi.Matrix3f(old.axes)
    dr.make_opaque(model)
    return model
