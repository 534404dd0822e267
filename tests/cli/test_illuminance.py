"""The ``illuminance`` command, and the files that it reads."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.cli import main
from neural_radiosity.cli.sensor_files import read_sensors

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
        ("1 2 3 0 0 0", "line 1 .* zero"),
    ],
)
def test_a_bad_line_is_named(tmp_path, text, message):
    with pytest.raises(NeuralRadiosityError, match=message):
        read(tmp_path, text)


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
