import contextlib
import errno
import io
import itertools
import json
import warnings
import zipfile
from pathlib import Path

import mitsuba as mi
import numpy as np
import pytest
from helpers import (
    MASK,
    assert_agrees,
    bumpy,
    glossy_room,
    lit_through_glass,
    path_traced,
    render,
    run_python,
    turned,
    under_a_sheet,
)  # fmt: skip
from hypothesis import given
from hypothesis import strategies as st

from neural_radiosity import NeuralRadiosityError, RadianceCache
from neural_radiosity.base.files import replacing
from neural_radiosity.cache.file import read_archive
from neural_radiosity.cache.radiance_cache import load_for_rendering
from neural_radiosity.cli import main
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.train import Trainer

TESTS = Path(__file__).parents[1]
FORMAT_1 = TESTS / "data" / "format-1.npz"
FORMAT_2 = TESTS / "data" / "format-2.npz"
FORMAT_3 = TESTS / "data" / "format-3.npz"
FORMAT_5 = TESTS / "data" / "format-5.npz"


def test_a_saved_cache_renders_the_same_picture_in_a_new_process(
    room_scene, room_cache, room_cache_file, tmp_path
):
    script = f"""
import mitsuba as mi, numpy as np, helpers
mi.set_variant(helpers.VARIANT)
scene = mi.load_dict(helpers.room())
np.save({str(tmp_path / "image.npy")!r}, helpers.render(scene, {str(room_cache_file)!r}))
"""
    assert run_python("-c", script, cwd=TESTS).stderr == ""
    assert np.allclose(np.load(tmp_path / "image.npy"), render(room_scene, room_cache), atol=1e-5)


def test_saving_loses_nothing(room_cache, room_cache_file, tmp_path):
    room_cache.save(tmp_path / "copy")
    with np.load(room_cache_file) as original, np.load(tmp_path / "copy") as copy:
        assert sorted(original) == sorted(copy)
        assert all(np.array_equal(original[name], copy[name]) for name in original)


@pytest.mark.trains
def test_format_1_opens_renders_and_resumes():
    scene = mi.load_file(str(bundled_scene("cornell-box")), resx=24, resy=24)
    image = render(scene, RadianceCache.load(FORMAT_1), 256, "lhs")
    assert_agrees(image, np.load(FORMAT_1.with_name("format-1-lhs.npy")), 0.01)
    assert image.mean() == pytest.approx(path_traced(scene).mean(), rel=0.02)
    trainer = Trainer.resume(scene, FORMAT_1, steps=1000)
    trainer.step()
    assert trainer.steps == 601


@pytest.mark.trains
@pytest.mark.parametrize(
    ("file", "describe", "spp", "steps"),
    [
        (FORMAT_2, glossy_room, 8192, 601),
        (FORMAT_3, lambda: turned(glossy_room()), 8192, 601),
        (FORMAT_5, lambda: under_a_sheet(bumpy(MASK)), 1024, 301),
    ],
    ids=["2", "3", "5"],
)
def test_a_format_opens_renders_and_resumes(file, describe, spp, steps, uncorrected):
    scene = mi.load_dict(describe())
    image = render(scene, RadianceCache.load(file), spp)
    assert_agrees(image, np.load(file.with_name(f"{file.stem}-auto.npy")), 0.01)
    assert_agrees(image, path_traced(scene, 2048))
    trainer = Trainer.resume(scene, file, steps=1000)
    trainer.step()
    assert trainer.steps == steps


@pytest.mark.trains
def test_format_4_opens_renders_and_resumes(uncorrected):
    scene, file = mi.load_dict(lit_through_glass()), TESTS / "data" / "format-4.npz"
    image = render(scene, RadianceCache.load(file), 8192)
    assert_agrees(image, np.load(file.with_name("format-4-auto.npy")), 0.01)
    trainer = Trainer.resume(scene, file, steps=1000)
    trainer.step()
    assert trainer.steps == 301
    assert_agrees(render(scene, trainer.cache, 8192), image, 0.02)


def test_light_still_passes_the_bumpy_sheets_of_format_4(tmp_path):
    handling = {"clear_shadows": True}
    rewritten(FORMAT_5, tmp_path / "old.npz", {"format_version": 4, "handling": handling})
    assert RadianceCache.load(tmp_path / "old.npz").solution.features.sampled_shadows


@pytest.mark.parametrize("file", [FORMAT_1, FORMAT_2], ids=["1", "2"])
def test_an_older_file_is_saved_again_whole(tmp_path, file):
    RadianceCache.load(file).save(tmp_path / "new.npz")
    old, new = (RadianceCache.load(path).solution for path in (file, tmp_path / "new.npz"))
    assert new.architecture == old.architecture
    assert np.array_equal(np.reshape(new.bounds.axes, (3, 3)), np.eye(3))
    with np.load(file) as original:
        stored = {key: original[key] for key in original if key.startswith("weights/")}
    assert len(stored) == len(new.weights)
    assert all(np.array_equal(stored[f"weights/{key}"], new.weights[key]) for key in new.weights)


def rewritten(source, path, header=None, **arrays):
    with np.load(source) as file:
        contents = dict(file)
    contents["header"] = np.array(
        json.dumps(json.loads(contents["header"].item()) | (header or {}))
    )
    np.savez(path, **{k: v for k, v in (contents | arrays).items() if v is not None})


def announce_huge_array(source, path):
    header = io.BytesIO()
    description = {"descr": "<f4", "fortran_order": False, "shape": (2**40,)}
    np.lib.format.write_array_header_1_0(header, description)
    rewritten(source, path)
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("extra.npy", header.getvalue())


LAYER = "weights/radiance.layer1"
DAMAGE = {
    "no such file": lambda source, path: None,
    "is empty": lambda source, path: path.touch(),
    "cut off": lambda source, path: path.write_bytes(source.read_bytes()[:5000]),
    "not an .npz": lambda source, path: path.write_text("<scene/>"),
    "not written by": lambda source, path: np.savez(path, weights=np.zeros(3)),
    "version 7.*upgrade": lambda source, path: rewritten(source, path, {"format_version": 7}),
    "object data": lambda source, path: rewritten(source, path, extra=np.array([print])),
    "header exceeds": lambda source, path: rewritten(source, path, {"note": "x" * 2**19}),
    "arrays exceed": announce_huge_array,
    "lacks": lambda source, path: rewritten(source, path, **{LAYER: None}),
    "does not fit": lambda source, path: rewritten(source, path, **{LAYER: np.zeros(3)}),
    "not finite": lambda source, path: rewritten(
        source, path, **{LAYER: np.full((24, 25), np.nan)}
    ),
    "'width' must be": lambda source, path: rewritten(
        source, path, {"architecture": {"width": 1e9}}
    ),
    "impossible": lambda source, path: rewritten(source, path, {"radiance_unit": -1}),
    "not orthonormal": lambda source, path: rewritten(
        source, path, {"bounds": {"center": [0, 0, 0], "radius": 1, "axes": [[1, 0, 0]] * 3}}
    ),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_bad_files_are_refused_with_their_cause(room_cache_file, tmp_path, cause):
    DAMAGE[cause](room_cache_file, tmp_path / "bad.npz")
    with pytest.raises(NeuralRadiosityError, match=f"bad.npz.*{cause}"):
        RadianceCache.load(tmp_path / "bad.npz")


@given(where=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_damaged_byte_is_noticed_or_harmless(tmp_path_factory, where, flip):
    data = bytearray(FORMAT_1.read_bytes())
    data[int(where * len(data))] ^= flip
    path = tmp_path_factory.mktemp("damaged") / "cache.npz"
    path.write_bytes(data)
    try:
        weights = RadianceCache.load(path).solution.weights
    except NeuralRadiosityError as error:
        assert "Cannot load the cache" in str(error)
    else:
        original = RadianceCache.load(FORMAT_1).solution.weights
        assert all(np.array_equal(weights[key], original[key]) for key in original)


def test_a_full_disk_leaves_the_last_good_file(room_cache, tmp_path, monkeypatch):
    def run_out_of_space(file, **arrays):
        file.write(b"PK half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    room_cache.save(tmp_path / "cache.npz")
    good = (tmp_path / "cache.npz").read_bytes()
    monkeypatch.setattr(np, "savez", run_out_of_space)
    with pytest.raises(NeuralRadiosityError, match="No space left"):
        room_cache.save(tmp_path / "cache.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [good]


def test_a_save_clears_the_drafts_of_killed_saves_but_not_of_running_ones(room_cache, tmp_path):
    script = f"""
import os
from neural_radiosity.base.files import replacing
with replacing({str(tmp_path / "killed.npz")!r}) as draft:
    draft.write_text("half")
    os._exit(1)
"""
    run_python("-c", script)
    assert len(list(tmp_path.glob(".draft-*"))) == 1
    with replacing(tmp_path / "running.txt") as draft:
        draft.write_text("whole")
        room_cache.save(tmp_path / "cache.npz")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache.npz", "running.txt"]


FORMAT_4 = TESTS / "data" / "format-4.npz"
ODD_VALUES = [None, "x", -1, 1e400, [], [None, None], {}, [[1]], True]


@pytest.mark.parametrize("section", ["training", "features", "caustics", "bounds"])
def test_any_value_in_the_header_is_refused_or_harmless(section, tmp_path, capsys):
    source = tmp_path / "saved.npz"
    path = tmp_path / "odd.npz"
    RadianceCache.load(FORMAT_4).save(source)
    fields = read_archive(source).header[section]
    for name, value in itertools.product(fields, ODD_VALUES):
        rewritten(source, path, {section: fields | {name: value}})
        with contextlib.suppress(NeuralRadiosityError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            load_for_rendering(path)
        code = main(["info", str(path)])
        assert len(capsys.readouterr().err.splitlines()) == code, (name, value)


@pytest.mark.parametrize(("cells", "cause"), [(2**22, "unpacks to far more"), (9, "out of order")])
def test_caustics_that_no_training_wrote_are_refused(tmp_path, cells, cause):
    with np.load(FORMAT_4) as file:
        arrays = dict(file) | {
            "caustics/keys": np.ones(cells),
            "caustics/values": np.zeros((cells, 4)),
        }
    np.savez_compressed(tmp_path / "packed.npz", **arrays)
    with pytest.raises(NeuralRadiosityError, match=cause):
        RadianceCache.load(tmp_path / "packed.npz")
