"""Decides by its residual whether a solution without a fingerprint is that of a scene."""

from __future__ import annotations

from dataclasses import replace

import drjit as dr
import numpy as np

from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.features import with_media_of
from neural_radiosity.transport.media.surroundings import Viewpoint
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.probes import (
    MEASURED_POINTS,
    PROBE_COUNT,
    ResidualProbes,
    certain_rms,
    squared_residuals,
)
from neural_radiosity.transport.walks.starting_rays import starting_rays, with_media

# The relative residuals up to which a solution is accepted. A training of a few hundred steps
# leaves a mean of about 1% and an RMS of 10%. Lamps that are a fifth stronger give a mean of 7%.
LARGEST_MEAN = 0.04  # in any colour channel
LARGEST_RMS = 0.25


def adapted_to(snapshot: SceneSnapshot, solution: Solution) -> Solution | None:
    """``solution``, with the media of the scene; or None if it does not solve that scene."""
    features = with_media_of(snapshot.graph, solution.features)
    representation = replace(solution.representation, features=features)
    solution = replace(solution, representation=representation)
    context = SceneContext.of(snapshot, representation)
    scene = snapshot.scene
    sensors = list(scene.sensors())
    # A scene without light has the unit 0, which would hide any residual.
    measured = replace(solution, unit=dr.maximum(solution.unit, 1e-20))
    with dr.suspend_grad():
        rays = starting_rays(scene, sensors, seed=0, scattering=features.scattering_media)
        rays = with_media(context, rays, Viewpoint.of(scene, sensors))
        squares = squared_residuals(context, measured, rays, np.arange(MEASURED_POINTS), seed=0)
        probes = ResidualProbes.trace(context, rays, np.arange(PROBE_COUNT), seed=0)
        residual = probes.residual(context, measured)
    standard_error = residual.std(axis=1) / PROBE_COUNT**0.5
    certain_mean = np.max(np.abs(residual.mean(axis=1)) - 3 * standard_error)
    is_solved = certain_mean < LARGEST_MEAN and certain_rms(squares) < LARGEST_RMS
    return solution if is_solved else None
