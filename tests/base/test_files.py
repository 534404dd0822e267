"""A file that cannot be written is reported, and the old one stays."""

import os
import sys

import numpy as np
import pytest
from helpers import run_python

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base import files
from neural_radiosity.base.images import read_image, write_image


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("name", ["a.png", "a.exr"])
def test_a_full_disk_keeps_the_old_picture(tmp_path, name):
    write_image(tmp_path / name, np.ones((4, 4, 3)))
    script = f"""
import resource, mitsuba as mi, numpy as np
from neural_radiosity.base.images import write_image
mi.set_variant('scalar_rgb')
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
write_image({name!r}, np.zeros((4, 4, 3)))
"""
    assert "Free some space" in run_python("-c", script, cwd=tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert np.array(read_image(tmp_path / name)).min() >= 1


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_another_program_holds_is_tried_again(tmp_path, monkeypatch, refusals):
    replace, attempts = os.replace, []

    def held(draft, target):
        attempts.append(target)
        if len(attempts) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    def write():
        with files.replacing(tmp_path / "a.txt") as draft:
            draft.write_text("new")

    (tmp_path / "a.txt").write_text("old")
    monkeypatch.setattr(os, "replace", held)
    if refusals < len(files.RETRY_SECONDS):
        write()
    else:
        with pytest.raises(NeuralRadiosityError, match="another program holds it"):
            write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new" if refusals == 2 else "old"]
