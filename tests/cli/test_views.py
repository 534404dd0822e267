"""Views, sizes and tone curves that the command line chooses."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np
import pytest
from helpers import assert_agrees, camera, film, traced_by

from neural_radiosity.animation.sensors import path_hints
from neural_radiosity.base.images import ToneMap, for_display, read_image, rgb
from neural_radiosity.cli import main
from neural_radiosity.train.settings import preset_values

pytestmark = [pytest.mark.trains, pytest.mark.filterwarnings("ignore:The cache")]
SENSOR = """<sensor type="perspective"><ref id="fog"/>
<transform name="to_world"><lookat origin="0,0.5,0.5" target="0,0,0" up="0,1,0"/></transform>
<film type="hdrfilm"><integer name="width" value="8"/><integer name="height" value="8"/>
<rfilter type="box"/></film></sensor>"""
SCENE = """<scene version="3.0.0">
<medium type="homogeneous" id="fog"><float name="albedo" value="0"/></medium>{}
<emitter type="constant"/>
<shape type="cube"><bsdf type="null"/><ref id="fog" name="interior"/></shape>
<shape type="sphere"><float name="radius" value="0.3"/></shape></scene>"""
KEYS = [{"origin": [0, 0.5, 0.5], "target": [0, 0, 0]}, {"origin": [-3, 1, 2], "target": [0, 0, 0]}]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("room.xml").write_text(SCENE.format(SENSOR))
    Path("keys.json").write_text(json.dumps(KEYS))
    assert (
        main(["train", "room.xml", "-o", "room.npz", "--steps", "30", "--keyframes", "keys.json"])
        == 0
    )


def test_another_view_is_that_of_such_a_sensor_even_outside_the_fog(folder, capsys):
    command = ["render", "room.xml", "--cache", "room.npz", "--spp", "256", "--fov", "60"]
    command += ["--look-at", "-3,1,2,0,0,0", "--size", "32x16"]
    assert main([*command, "-o", "a.exr"]) == 0
    sensor = mi.load_dict(camera((-3, 1, 2), (0, 0, 0), fov=60, film=film(32, height=16)))
    image = rgb(read_image("a.exr"))
    assert_agrees(image, traced_by("volpath", mi.load_file("room.xml"), 2048, sensor=sensor), 0.05)

    assert main([*command, "-o", "a.png", "--exposure", "1.5", "--filmic"]) == 0
    assert np.allclose(plt.imread("a.png"), for_display(ToneMap(1.5, True)(image)), atol=0.01)
    assert main([*command, "-o", "b.exr", "--look-at", "0,1,0,0,0,0"]) == 1
    assert "--up" in capsys.readouterr().err
    Path("bare.xml").write_text(SCENE.format(""))
    assert main(["render", "bare.xml", *command[4:], "--steps", "30", "-o", "c.exr"]) == 0
    assert rgb(read_image("c.exr")).mean() == pytest.approx(image.mean(), rel=0.03)


def test_a_fly_through_leaves_the_fog_and_takes_an_exposure(folder):
    command = ["flythrough", "room.xml", "--cache", "room.npz", "--keyframes", "keys.json"]
    command += ["--frames", "2", "--format", "png", "-o", "frames"]
    assert main([*command, "--exposure", "-1"]) == 0
    # In endless fog, the corner would be black.
    assert plt.imread("frames/frame-00001.png").max() > for_display(np.array(0.25))
    assert plt.imread("frames/frame-00001.png").max() < for_display(np.array(0.51))
    assert main(command) == 1
    hints = path_hints(mi.load_file("room.xml"), KEYS)
    assert [hints[end].get_medium() is None for end in (0, -1)] == [False, True]


def test_the_filmic_curve_rises_and_reaches_white_late():
    curve = ToneMap(filmic=True)(np.float32([0, 0.18, 1, 4, 1e9]))
    assert curve[0] == 0 < np.diff(curve).min()
    assert curve[3] < 1 < curve[4]


def test_steps_and_seconds_choose_the_same_network():
    for seconds, steps in ((10, 150), (60, 800), (600, 9000)):
        assert preset_values("default", {"time": seconds}) == preset_values(
            "default", {"steps": steps}
        )
