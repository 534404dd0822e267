"""The ``illuminance`` command, and the files that it reads."""

from pathlib import Path

import mitsuba as mi
import numpy as np
import pytest
from helpers import place
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityWarning
from neural_radiosity.cli import main
from neural_radiosity.cli.grids import WorkPlane
from neural_radiosity.cli.sensor_files import read_sensors
from neural_radiosity.scenes.loading import parse_scene
from neural_radiosity.scenes.photometry import lux_unit
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train.untrained import empty_solution

UP = np.array([0.0, 1, 0])
SCENE = """<scene version="3.0.0">
<emitter type="point">
<point name="position" value="0, 2, 0"/><rgb name="intensity" value="10"/></emitter>
<shape type="rectangle">
  <transform name="to_world"><scale x="2" y="1"/><rotate x="1" angle="-90"/></transform>
</shape></scene>"""


def read(tmp_path, data):
    (path := tmp_path / "points").write_bytes(data if isinstance(data, bytes) else data.encode())
    return np.hstack(read_sensors(path, UP))


@pytest.mark.parametrize(
    "data",
    [
        "1.5 -2 3 0 1 0\n4 5 6 0 1 0\n",
        "# desks\n  1.5\t-2   3\n\n4 5 6",
        "1,5 -2 3\r4 5 6\r",
        "\ufeffx,y,z,dx,dy,dz\r\n1.5,-2,3,0,1,0\r\n,,,,,\r\n4,5,6,0,1,0\r\n",
        'sep=;\nRoom 1\n"Name";"Z (m)";"X (m)";"Y (m)"\n"a; b";3;1,5;-2\n7;6;4;5\n',
        '"1,5","\N{MINUS SIGN}2","3E+00",\n4,5,6,\n',
        "x,y,z,xdir,ydir,zdir\n1.5,-2,3,0,1,0\n4,5,6,0,1,0",
        "Pos X,Pos Y,Pos Z,i,j,k\n1.5,-2,3,0,1,0\n4,5,6,0,1,0",
        "0. {1.5, -2, 3}\n1. {4, 5, 6}",
        "1.5 -2 3,\n4 5 6 # by the window",
        "name,x,y,z\nDesk 1 #2,1.5,-2,3\nB,4,5,6",
        "X\tY\tZ\tnx\tny\tnz\tlux\n1.5\t-2\t3\t0\t1\t0\t9\n4\t5\t6\t0\t1\t0\t\n".encode("utf-16"),
    ],
)
def test_files_are_read_as_people_save_them(tmp_path, data):
    assert read(tmp_path, data).tolist() == [[1.5, -2, 3, 0, 1, 0], [4, 5, 6, 0, 1, 0]]


@given(
    st.lists(st.lists(st.floats(0.001, 1e6), min_size=6, max_size=6), min_size=1, max_size=5),
    st.sampled_from([(" ", "."), (",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", ",")]),
)
def test_any_table_survives(tmp_path_factory, rows, marks):
    text = "\n".join(marks[0].join(repr(x).replace(".", marks[1]) for x in row) for row in rows)
    assert read(tmp_path_factory.mktemp("table"), text).tolist() == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no points"),
        ("1 2 x\n1 2 3", "line 1"),
        ("1 2 3\n1 2 3 4", "line 2"),
        ("1 2 3\n1 2 3 0 1 0", "line 2"),
        ("1 2 3\nnan 2 3", "line 2"),
        ("x,y,z,dx,dy\n1,2,3,0,1", "line 2"),
        ("1,2,3\n#REF!,2,3", "line 2"),
        ('x,y,z\n"1,250",500,800', "line 2.*Is the comma in 1,250 decimal"),
        ("x,y,z,a,b,c\n1,2,3,0,0,1", "Are a, b, c a direction"),
        ("x y z orientation\n1 2 3 0 0 1", "line 2.*more numbers"),
    ],
)
def test_a_bad_line_is_named(tmp_path, text, message):
    with pytest.raises(NeuralRadiosityError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y,z\nA,1,2,3\nTotal,1,2,3", "Line 3 .* summary"),
        ("x,y,z,azimuth\n1,2,3,90", "not read: azimuth"),
        ("1 2 3 0 0 0", "zero face up"),
    ],
)
def test_numbers_that_are_not_used_are_named(tmp_path, text, message):
    with pytest.warns(NeuralRadiosityWarning, match=message):
        assert read(tmp_path, text).tolist() == [[1, 2, 3, 0, 1, 0]]


def unit_of(tmp_path, emitters):
    (path := tmp_path / "lamps.xml").write_text(f'<scene version="3.0.0">{emitters}</scene>')
    return lux_unit(parse_scene(path, {})).factor


def test_spectra_are_in_physical_units_and_a_mixture_needs_a_unit(tmp_path):
    flat = '<emitter type="point"><spectrum name="intensity" value="360:1, 830:1"/></emitter>'
    colour = '<emitter type="point"><rgb name="intensity" value="1"/></emitter>'
    response = np.array(mi.cie1931_y(mi.Float(np.arange(360.0, 831)))).sum()
    assert unit_of(tmp_path, flat) == pytest.approx(683 * response, rel=0.002)
    assert unit_of(tmp_path, '<emitter type="sunsky"/>') == unit_of(tmp_path, flat)
    assert unit_of(tmp_path, colour) == 179
    with pytest.raises(NeuralRadiosityError, match="Give --efficacy"):
        unit_of(tmp_path, flat + colour)


@pytest.mark.parametrize("up", "xyz")
def test_daylight_factors_in_the_open_are_those_of_the_cie_sky(tmp_path, monkeypatch, up):
    monkeypatch.chdir(tmp_path)
    Path("lamp.xml").write_text(SCENE.replace('<scale x="2" y="1"/>', '<translate x="1000"/>'))
    np.savetxt("points.pts", np.c_[np.zeros((3, 3)), np.eye(3)])
    flags = ["--points", "points.pts", "--up", up, "--samples", "16384"]
    assert main(["illuminance", "lamp.xml", "--daylight-factor", *flags]) == 0
    found = np.genfromtxt("illuminance.csv", delimiter=",", names=True)["daylight_factor"]
    on_a_wall = 100 * (np.pi / 6 + 4 / 9) / (7 * np.pi / 9)
    assert found == pytest.approx([100 if axis == up else on_a_wall for axis in "xyz"], rel=0.01)


def test_the_default_grid_covers_a_room_on_a_wide_ground():
    boxes = [((0, -0.1, 0), (100, 0.1, 100)), ((2, 3.1, 3.5), (2.2, 0.1, 3.7))]
    boxes += [((x, 1.5, 3.5), (0.1, 1.5, 3.7)) for x in (-0.1, 4.1)]
    boxes += [((2, 1.5, z), (2, 1.5, 0.1)) for z in (-0.1, 7.1)]
    parts = {f"box{i}": {"type": "cube", "to_world": place(*box)} for i, box in enumerate(boxes)}
    scene = mi.load_dict({"type": "scene", "sky": {"type": "constant"}} | parts)
    plane = WorkPlane(scene, axis=1, height=0.8)
    points, _ = plane.grid(empty_solution(SceneSnapshot(scene), []).bounds, None, 0.5)
    assert len(points) == plane.is_indoors(points).sum() == 8 * 14


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache")
def test_a_grid_and_a_file_give_the_closed_form_in_lux(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("room.xml").write_text(SCENE)
    assert main(["train", "room.xml", "-o", "room.npz", "--steps", "3"]) == 0
    command = ["illuminance", "room.xml", "--cache", "room.npz", "--samples", "4"]

    def table(name, efficacy):
        rows = np.genfromtxt(name, delimiter=",", names=True)
        expected = efficacy * 10 * (1 + rows["x"] ** 2 + rows["z"] ** 2) ** -1.5
        assert rows["lux"] == pytest.approx(expected, rel=1e-3)
        assert Path(name).with_suffix(".png").stat().st_size > 5000
        return rows

    assert main([*command, "--height", "1", "--spacing", "0.5"]) == 0
    rows = table("illuminance.csv", 179)
    assert (len(rows), rows["x"].max()) == (32, pytest.approx(1.75, abs=0.02))
    assert main([*command, "--points", "illuminance.csv", "--efficacy", "683", "-o", "a.csv"]) == 0
    assert len(table("a.csv", 683)) == 32
    assert main([*command, "--height", "1", "--region", "-4,-4,4,4", "--spacing", "2"]) == 0
    assert len(table("illuminance.csv", 179)) == 16

    for flags, message in (
        (["--height", "-1"], "Nothing lies below"),
        (["--points", "illuminance.csv"], "would replace"),
        (["--points", "absent.pts"], "Cannot read"),
        (["--height", "1", "--spacing", "1e-5"], "Raise --spacing"),
    ):
        assert main(command + flags) == 1
        assert message in capsys.readouterr().err
