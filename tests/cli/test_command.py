import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import assert_agrees, furnace, path_traced, run_python

from neural_radiosity import RadianceCache
from neural_radiosity.base import backend
from neural_radiosity.base.images import as_bytes, read_image
from neural_radiosity.cli import check, experiment, main, measure
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.scenes.loading import BUNDLED, load_scene
from neural_radiosity.train.metrics import image_errors

CACHE = Path(__file__).parents[1] / "data" / "format-1.npz"
SMALL = "-D resx=24 -D resy=24"
QUICK = "--batch-size 1024 --log2-table-size 13"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CACHE, "box.npz")
    shutil.copy(bundled_scene("cornell-box"), "box.xml")


def command(line, *more):
    try:
        return main([*line.split(), *more])
    except SystemExit as stop:
        return stop.code


def picture(path):
    return np.array(read_image(path))


@pytest.mark.trains
def test_train_render_and_info(capsys):
    assert (
        command(
            f"train box.xml {SMALL} {QUICK} --steps 300 --log log.csv --preview p.png -o", "ü b.npz"
        )
        == 0
    )
    assert command(f"render box.xml {SMALL} -D integrator=path -o a.exr --cache", "ü b.npz") == 0
    assert_agrees(picture("a.exr"), path_traced(load_scene("box.xml", {"resx": 24, "resy": 24})))
    assert picture("p.png").shape == (24, 24, 3)
    assert Path("log.csv").read_text().splitlines()[-1].startswith("300,")

    assert command(f"info --scene box.xml {SMALL} -o residual.exr", "ü b.npz") == 0
    assert "300 steps" in capsys.readouterr().out
    assert 0 < np.median(np.abs(picture("residual.exr"))) < 0.01
    assert command(f"info box.npz --scene box.xml {SMALL}") == 0
    assert picture("box-residual.png").shape[1] > 1000


@pytest.mark.trains
def test_demo(capsys):
    assert command(f"demo -o out --scene cornell-box --time 1 --reference-spp 16 {SMALL}") == 0
    assert capsys.readouterr().out.count("relMSE") == 2
    assert picture("out/demo.png").std() > 10


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_scenes_are_lit(name):
    scene = load_scene(name, {"integrator": "volpath", "resx": 16, "resy": 12})
    assert 0.03 < np.median(np.array(mi.render(scene, spp=128))) < 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("render box.xml -o kept.exr --cache absent.npz", "no such file"),
        ("render box.xml -o kept.exr --cache box.xml", "not an .npz"),
        ("render door-gap -o kept.exr --cache box.npz", "another scene"),
        ("render box.xml -o kept.exr --mode fast", "invalid choice"),
        ("render box.xml -o kept.exr --sensor 3", "no sensor 3"),
        ("render box.xml -o kept.exr --spp 0", "1 or more"),
        ("render box.xml -o kept.exr --spp 4000000000", "up to 16777216"),
        ("render box.xml -o kept.exr --look-at 1e300,0,0,0,0,0", "within"),
        ("render box.xml -o kept.exr --size 16384x16384", "pixels"),
        ("illuminance box.xml --cache box.npz --height 0 --efficacy 1e308", "within"),
        ("render box.xml -o kept.exr -m scalar_rgb", "llvm_ad_rgb"),
        ("render box.xml -o kept.exr -m rgb", "no variant"),
        ("render box.xml -o kept.exr -D spp", "key=value"),
        ("render box.xml -o kept.bmp", ".exr or .png"),
        ("render mode.xml -o kept.exr", "'mode' must be"),
        ("train absent.xml -o box.npz", "no scene file"),
        ("train broken.xml -o box.npz", "broken.xml"),
        ("train mesh.xml -o box.npz", "absent.obj"),
        ("train box.xml -o box.npz --time nan", "'time' must be"),
        ("train box.xml -o box.npz --steps -1", "'steps' must be"),
        ("train box.xml -o nowhere/box.npz", "does not exist"),
        ("train box.xml -o .", "is a folder"),
        ("train box.xml -o box.xml", "a file each"),
        ("train box.xml -o absent.npz --resume", "no such file"),
        ("info kept.exr", "not an .npz"),
        ("info box.npz -o r.png", "--scene"),
        ("compare box.xml --losses semi", "'loss' must be"),
        ("compare box.xml --reference kept.exr", "reference"),
        ("flythrough box.xml --cache box.npz -o f --range 50:70", "frame range"),
        ("flythrough box.xml --cache box.npz -o f --range 0:99999999999", "frame range"),
        ("flythrough box.xml --cache box.npz -o f --frames 4000000000", "'frames' must be"),
        ("flythrough box.xml --cache box.npz -o f --keyframes deep.json", "keyframes"),
        ("flythrough box.xml --cache box.npz -o f --keyframes box.xml", "keyframes"),
    ],
)
def test_bad_input_gets_one_line_and_damages_nothing(line, cause, capfd):
    scene = '<scene version="3.0.0">{}</scene>'.format
    Path("deep.json").write_text("[" * 100_000)
    Path("kept.exr").write_text("precious")
    Path("broken.xml").write_text(scene("<shape"))
    Path("mesh.xml").write_text(
        scene('<shape type="obj"><string name="filename" value="absent.obj"/></shape>')
    )
    Path("mode.xml").write_text(
        scene('<integrator type="neural_radiosity"><string name="mode" value="x"/></integrator>')
    )
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert command(line) in (1, 2)
    (message,) = capfd.readouterr().err.splitlines()
    assert cause in message
    assert "Traceback" not in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_scene_files_as_windows_saves_them(encoding):
    Path("saved.xml").write_text(Path("box.xml").read_text(), encoding, newline="\r\n")
    assert command(f"render saved.xml {SMALL} --cache box.npz -o a.png") == 0
    assert picture("a.png").mean() > 50


def test_the_depth_of_the_scene_s_own_integrator_is_kept():
    own = '<integrator type="path"><integer name="max_depth" value="2"/></integrator>'
    text = Path("box.xml").read_text().replace('<integrator type="$integrator"/>', own)
    Path("direct.xml").write_text(text)
    assert command(f"render direct.xml {SMALL} --spp 256 -o a.exr") == 0
    scene = load_scene("direct.xml", {"resx": 24, "resy": 24})
    assert_agrees(picture("a.exr"), np.array(mi.render(scene, spp=1024)), 0.05)


def test_any_bright_pixel_is_white_in_eight_bits():
    levels = np.float32([1, 2400, 1e5, 1e30, np.inf]).reshape(1, -1, 1).repeat(3, axis=2)
    assert (as_bytes(levels) == 255).all()


def test_check_goes_on_after_a_failure_and_names_it(monkeypatch, capsys):
    def crash():
        raise RuntimeError("no driver")

    monkeypatch.setattr(check, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(check.arguments, "set_variant", lambda args: None)
    monkeypatch.setitem(check.COMPARISONS, "room", crash)
    monkeypatch.setitem(check.COMPARISONS, "sky", lambda: check.Result(True, "fine"))
    assert command("check --only room sky") == 1
    printed = capsys.readouterr()
    assert [line.split() for line in printed.out.splitlines()[2:]] == [
        ["FAILED", "room", "RuntimeError:", "no", "driver"],
        ["ok", "sky", "fine"],
    ]
    assert "failed: room." in printed.err


def test_missing_llvm_is_explained():
    result = run_python(
        "-m", "neural_radiosity.cli", "demo", DRJIT_LIBLLVM_PATH=str(Path("absent.so").absolute())
    )
    assert result.returncode == 1
    assert "Install LLVM" in result.stderr
    assert "Traceback" not in result.stderr


def test_llvm_on_which_mitsuba_aborts_is_explained(monkeypatch, capsys):
    monkeypatch.setattr(dr, "__version__", "1.5.0")
    monkeypatch.setattr(dr.detail, "llvm_version", lambda: (15, 0, 6))
    monkeypatch.setattr(backend.platform, "machine", lambda: "x86_64")
    assert command("demo") == 1
    assert "pip install mitsuba==3.9.0" in capsys.readouterr().err


@pytest.mark.trains
@pytest.mark.parametrize(
    "stop", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow), signal.SIGKILL]
)
def test_a_stopped_run_is_kept_and_resumes(stop, capsys):
    line = f"train box.xml -o run.npz {QUICK} --time 250"
    process = subprocess.Popen(
        [sys.executable, "-m", "neural_radiosity.cli", *line.split()],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not Path("run.npz").exists() and process.poll() is None:
        time.sleep(0.05)
    checkpoint = RadianceCache.load("run.npz").training["steps"]
    time.sleep(0.3)
    process.send_signal(stop)
    assert b"Traceback" not in process.communicate()[1]
    steps = RadianceCache.load("run.npz").training["steps"]
    if stop != signal.SIGKILL:
        assert process.returncode == 128 + stop
        assert steps > checkpoint

    assert command(f"render box.xml {SMALL} --cache run.npz -o a.exr") == 0
    assert "stopped before its end" in capsys.readouterr().err
    assert command(f"train box.xml -o run.npz --resume --steps {steps + 3} --log log.csv") == 0
    assert len(Path("log.csv").read_text().splitlines()) == 1 + 3


@pytest.mark.trains
def test_compare_reports_and_goes_on_from_finished_runs(monkeypatch):
    line = f"compare box.xml -o out {SMALL} {QUICK} --steps 40 --checkpoints 2 --reference-spp 64"
    assert command(line, "--losses", "semi-gradient") == 0
    trained, trainer = [], experiment.Trainer

    def counted(scene, **settings):
        trained.append(settings["loss"])
        return trainer(scene, **settings)

    monkeypatch.setattr(experiment, "Trainer", counted)
    reference = Path("out/reference.npz").stat().st_mtime_ns
    assert command(line, "--losses", "semi-gradient", "full-gradient:norm=huber") == 0
    assert trained == ["full-gradient"]
    assert Path("out/reference.npz").stat().st_mtime_ns == reference

    rows = json.loads(Path("out/metrics.json").read_text())
    assert len(list(csv.DictReader(Path("out/metrics.csv").read_text().splitlines()))) == len(rows)
    assert [(row["steps"], row["mode"]) for row in rows] == 2 * [
        (20, "lhs"), (20, "rhs"), (40, "lhs"), (40, "rhs"),
    ]  # fmt: skip
    assert rows[2]["relmse"] < rows[0]["relmse"]
    assert picture("out/pictures.png").std() > 10
    assert picture("out/convergence.png").std() > 10

    assert command(line, "--losses", "semi-gradient", "--seed", "1") == 0
    assert trained == ["full-gradient", "semi-gradient"]


def test_two_halves_remove_the_references_noise_from_the_error():
    halves = 1 + 0.3 * np.random.default_rng(0).normal(size=(2, 300, 300, 3))
    assert image_errors(np.full((300, 300, 3), 1.1), halves)["mse"] == pytest.approx(0.01, rel=0.1)
    exact = image_errors(np.full((2, 2, 3), 1.0), np.full((2, 2, 3), 2.0))
    assert exact == pytest.approx(
        {"mse": 1, "mape": 1 / 2.01, "relmse": 1 / 4.01, "brightness": 0.5}
    )


def test_render_keeps_a_scenes_own_aovs():
    nested = """<integrator type="aov"><string name="aovs" value="d:depth"/>
        <integrator type="neural_radiosity"><string name="cache" value="box.npz"/></integrator>
    </integrator>"""
    text = Path("box.xml").read_text().replace('<integrator type="$integrator"/>', nested)
    Path("aov.xml").write_text(
        text.replace('<default name="integrator"', "<!--").replace('"neural_radiosity"/>', "-->")
    )
    assert command(f"render aov.xml {SMALL} -o a.exr") == 0
    layers = dict(read_image("a.exr").split())
    assert np.array(layers["d"]).max() > 3
    assert np.median(layers["<root>"]) > 0.03


def test_a_reference_keeps_the_longest_paths():
    scene = mi.load_dict(furnace(0.98))
    halves = measure.reference_halves(scene, scene.sensors()[0], 4096, progress=False)
    assert halves.mean() == pytest.approx(1 / (1 - 0.98), rel=0.035)  # 128 bounces lack 7.5%
