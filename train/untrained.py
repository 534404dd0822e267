"""A solution without a cache, for frames that trace all light."""

from __future__ import annotations

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi

from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.scenes.media import scatters
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.features import detect_features, sharp_light_pdf
from neural_radiosity.transport.fields import GridField
from neural_radiosity.transport.representation import Representation
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.starting_rays import starting_rays

from .bounds import grid_bounds
from .spectra import choose_channels


def empty_solution(
    snapshot: SceneSnapshot, sensors: Sequence[mi.Sensor], before_edit: Solution | None = None
) -> Solution:
    """It has the scene's features, but no weights and no photons.

    The bounds and spectra of one from ``before_edit`` are kept, as they only steer the sampling.
    """
    scene = snapshot.scene
    if before_edit is None:
        rays = starting_rays(scene, list(sensors), seed=0, scattering=scatters(snapshot.graph))
        bounds = grid_bounds(SceneContext.of(snapshot, Representation()), rays, aligned=False)
        channels = choose_channels(scene, list(sensors), rays, None)
    else:
        bounds = before_edit.bounds
        channels = before_edit.channels
    representation = Representation(
        architecture=Architecture(guiding=False, sharp_light_pdf=sharp_light_pdf(snapshot.graph)),
        features=detect_features(snapshot.graph, bounds.radius[0]),
        channels=channels,
    )
    return Solution(representation, bounds, GridField({}), unit=dr.opaque(mi.Float, 1))
