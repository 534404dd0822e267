"""The boxes around a scene's shapes."""

from __future__ import annotations

from collections.abc import Iterable

import mitsuba as mi
import numpy as np

from neural_radiosity.base.internals import mesh_arrays


def shape_box(shape: mi.Shape) -> np.ndarray:
    """The lowest and the highest corner (2, 3), which are not finite if the shape is empty.

    A mesh is measured by its vertices, since ``bbox()`` is invalid for merged rectangles.
    """
    if not shape.is_mesh():
        box = shape.bbox()
        return np.array([box.min, box.max], np.float64)
    positions = mesh_arrays(shape).positions
    low = positions.min(axis=0, initial=np.inf)
    high = positions.max(axis=0, initial=-np.inf)
    return np.array([low, high], np.float64)


def shape_boxes(shapes: Iterable[mi.Shape]) -> np.ndarray:
    """The boxes (N, 2, 3) of those shapes that are not empty."""
    boxes = np.reshape([shape_box(shape) for shape in shapes], (-1, 2, 3))
    return boxes[np.isfinite(boxes).all(axis=(1, 2))]
