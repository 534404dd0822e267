"""What a camera path tells the filter."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import diffuse, place

from neural_radiosity.camera.modes import TRACED_AND_FILTERED
from neural_radiosity.camera.path_tracer import PathSettings
from neural_radiosity.camera.sample import sample_layers
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train.untrained import empty_solution
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.media.surroundings import vacuum
from neural_radiosity.transport.samples import Samples


def test_the_g_buffer_shows_what_is_behind_the_clear_part_of_a_mask():
    distances = []
    for opacity in (0.0, 0.5, 1.0):
        sheet = {"type": "mask", "opacity": opacity, "bsdf": diffuse(0.5)}
        parts = {
            "sheet": {"type": "rectangle", "bsdf": sheet, "to_world": place((0, 0, 2))},
            "wall": {"type": "rectangle", "bsdf": diffuse(0.5)},
        }
        scene = mi.load_dict({"type": "scene", "sky": {"type": "constant"}} | parts)
        snapshot = SceneSnapshot(scene)
        solution = empty_solution(snapshot, [])
        context = SceneContext.of(snapshot, solution.representation)
        ray = mi.Ray3f(mi.Point3f(0, 0, dr.full(mi.Float, 3, 4096)), (0, 0, -1))
        samples = Samples.grouped(mi.UInt32(0), dr.arange(mi.UInt32, 4096))
        settings = PathSettings(TRACED_AND_FILTERED)
        layers = sample_layers(
            context, solution, settings, ray, vacuum(), samples, mi.Int32(9), True
        )
        distances.append(np.mean(layers.gbuffer.distance))
    assert distances[0] == pytest.approx(3, abs=0.01)
    assert 1.5 < distances[1] < 2.5
    assert distances[2] == pytest.approx(1, abs=0.01)
