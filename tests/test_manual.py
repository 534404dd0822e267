"""Runs the manual's snippets, and holds it to the code."""

import dataclasses
import re
import runpy
import shlex
import sys
from pathlib import Path

import mitsuba as mi
import numpy as np
import pytest

import neural_radiosity
from neural_radiosity import scenes, train
from neural_radiosity.cli import main
from neural_radiosity.cli.program import build_parser
from neural_radiosity.options import Options
from neural_radiosity.train.settings import Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TAG = '<integrator type="$integrator"/>'


def snippets(page):
    return re.findall(r"^```(python|xml|sh|json)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture
def room_xml(tmp_path, monkeypatch):
    """A folder with a tiny room.xml, in which every training ends after three steps."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(train.Trainer, "progress", property(lambda self: min(1, self.steps / 3)))
    text = scenes.bundled_scene("cornell-box").read_text().replace('"256"', '"8"')
    Path("room.xml").write_text(text)
    return text


def run_shell_line(line):
    program, *arguments = shlex.split(line.split("&&")[-1], comments=True)
    if arguments[:1] == ["view"]:  # it never ends; tests/viewer/test_viewer.py runs it
        assert build_parser().parse_args(arguments).scene
    elif program.endswith("neural-radiosity"):
        assert main(arguments + (["--scene", "room.xml"] if arguments == ["demo"] else [])) == 0
    elif program == "python":  # a benchmark, which takes many minutes
        assert (ROOT / arguments[0]).is_file()
    else:  # .ci/run runs the first
        assert program in (".venv/bin/pytest", "pip", "pytest")


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_run(page, room_xml):
    names = {}
    for language, code in snippets(page):
        if language == "python":
            exec(re.sub(r"range\(30+\)", "range(3)", code), names)
        elif language == "xml":
            Path("snippet.xml").write_text(room_xml.replace(TAG, code))
            assert np.array(mi.render(mi.load_file("snippet.xml"))).mean() > 0
        elif language == "json":
            Path("keys.json").write_text(code)
        else:
            for line in code.splitlines():
                run_shell_line(line)


@pytest.mark.trains
@pytest.mark.slow
def test_the_example_loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train_loop.py", "150"])
    names = runpy.run_path(str(ROOT / "examples" / "train_loop.py"))
    traced = mi.render(names["scene"], integrator=mi.load_dict({"type": "path"}), spp=8)
    assert np.mean(names["image"].numpy()) == pytest.approx(np.mean(traced.numpy()), rel=0.03)
    assert neural_radiosity.RadianceCache.load("cornell-box.npz").training["steps"] == 150


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too dark")
def test_the_semi_gradient_example_is_right_and_is_dark_without_its_detach(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["semi_gradient.py", "80"])
    code, means = (ROOT / "examples" / "semi_gradient.py").read_text(), []
    uncorrected = []
    for variant in (code.replace("dr.detach(rhs)", "rhs"), code):
        exec(variant.replace("4096", "1024"), names := {})
        means.append(np.minimum(names["image"].numpy(), 1).mean())
        integrator = neural_radiosity.NeuralRadiosityIntegrator(names["cache"], mode="lhs")
        uncorrected.append(np.minimum(integrator.render(names["scene"], spp=1).numpy(), 1).mean())
    traced = mi.render(names["scene"], integrator=mi.load_dict({"type": "path"}), spp=16)
    assert means[1] == pytest.approx(np.minimum(traced.numpy(), 1).mean(), rel=0.02)
    assert uncorrected[0] < 0.97 * uncorrected[1]
    neural_radiosity.RadianceCache.load("semi-gradient.npz").check(names["scene"])


@pytest.mark.trains
@pytest.mark.filterwarnings("ignore:The cache .* is too")
@pytest.mark.slow
def test_the_recovery_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["recover_textures.py", "15"])
    code = (ROOT / "examples" / "recover_textures.py").read_text()
    code = re.sub(r"train_steps=\d+", "train_steps=100", code).replace("spp=256", "spp=64")
    exec(code.replace("resx=128, resy=96", "resx=48, resy=36"), names := {})
    losses = names["losses"]
    assert losses[-1] < 0.5 * losses[0]
    assert Path("recovery.png").exists()


def test_the_manual_names_the_public_surface():
    manual = "".join(page.read_text() for page in PAGES)
    names = [*neural_radiosity.__all__, *train.__all__, *scenes.__all__]
    names += [field.name for kind in (Options, Settings) for field in dataclasses.fields(kind)]
    for kind in (train.Trainer, neural_radiosity.RadianceCache):
        names += [name for name in vars(kind) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", manual)] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
