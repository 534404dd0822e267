"""Errors of an image against a reference."""

from __future__ import annotations

import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError

EPSILON = 0.01  # the usual one for RelMSE and MAPE


def image_errors(image: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """MSE, MAPE, RelMSE, and brightness as a ratio.

    ``reference`` is one image or a stack of two independent ones, A and B. With two, the mean of
    (x - A)(x - B) is the squared error without the reference's own noise.
    """
    image = np.asarray(image, np.float64)
    reference = np.asarray(reference, np.float64)
    stacked = reference.ndim == 4 and len(reference) == 2
    if image.ndim != 3 or reference.shape[stacked:] != image.shape:
        raise NeuralRadiosityError(
            f"The image has the shape {image.shape}, and the reference {reference.shape}. Give two "
            "pictures of one size, or a stack of two as the reference."
        )
    a, b = reference if reference.ndim == 4 else (reference, reference)
    truth = (a + b) / 2
    squared = (image - a) * (image - b)
    ceiling = np.quantile(truth, 0.95)  # or visible lamps would decide the brightness
    light, true_light = (np.minimum(x, ceiling).mean() for x in (image, truth))
    return {
        "mse": float(squared.mean()),
        "mape": float((np.abs(image - truth) / (np.abs(truth) + EPSILON)).mean()),
        "relmse": float((squared / (truth**2 + EPSILON)).mean()),
        "brightness": float(light / true_light) if true_light else 1.0,
    }


def relative_error_map(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The signed relative error of each pixel."""
    return ((image - reference) / np.sqrt(reference**2 + EPSILON)).mean(axis=-1)
