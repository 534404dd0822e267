"""The files that the viewer writes. Their names never come from the page."""

from __future__ import annotations

import itertools
import json
from pathlib import Path

import numpy as np

from neural_radiosity.base.files import make_folder, replacing
from neural_radiosity.base.images import ToneMap, write_image


class Exports:
    """Nothing that an earlier run left in ``folder`` is replaced."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.keyframes: list[dict[str, list[float]]] = []
        self.keyframe_file: Path | None = None

    def fresh(self, stem: str, suffix: str) -> Path:
        names = (f"{stem}-{number}" for number in itertools.count(1))
        name = next(each for each in names if not any(self.folder.glob(f"{each}.*")))
        return make_folder(self.folder) / (name + suffix)

    def add_picture(self, image: np.ndarray, tone_map: ToneMap) -> Path:
        """A PNG as it is shown, and an EXR of the radiance beside it."""
        path = self.fresh("picture", ".png")
        write_image(path, image, tone_map)
        write_image(path.with_suffix(".exr"), image)
        return path

    def set_keyframes(self, keyframes: list[dict[str, list[float]]]) -> Path:
        self.keyframe_file = self.keyframe_file or self.fresh("keyframes", ".json")
        with replacing(self.keyframe_file) as draft:
            draft.write_text("[\n" + ",\n".join(map(json.dumps, keyframes)) + "\n]\n")
        self.keyframes = keyframes
        return self.keyframe_file
