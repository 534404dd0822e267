"""The file of a run: a cache, with the optimiser's state beside it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.files import PathLike
from neural_radiosity.nn.archive import read_archive, write_archive
from neural_radiosity.nn.cache import RadianceCache, from_archive, to_archive

from .optimizer import Optimizer
from .settings import Settings, override


def save_run(path: PathLike, cache: RadianceCache, optimizer: Optimizer, done: bool) -> None:
    archive = to_archive(cache)
    archive.header["training"] = cache.training | {"interrupted": not done}
    archive.arrays |= {f"optimizer/{key}": np.array(x) for key, x in optimizer.state().items()}
    write_archive(path, archive)


@dataclass
class SavedRun:
    path: PathLike
    cache: RadianceCache
    state: dict[str, np.ndarray]

    @staticmethod
    def load(path: PathLike) -> SavedRun:
        archive = read_archive(path)
        run = SavedRun(path, from_archive(archive, path), archive.group("optimizer"))
        if not run.state:
            raise run._unusable()
        return run

    def settings(self, changes: dict[str, Any]) -> Settings:
        earlier = self.cache.training["settings"]
        if str(earlier.get("loss")).startswith("custom:") and "loss" not in changes:
            raise NeuralRadiosityError(
                f"'{self.path}' was trained with a custom loss: pass it again."
            )
        return override(earlier, changes)

    def restore(self, optimizer: Optimizer) -> None:
        expected = {key: len(value) for key, value in optimizer.state().items()}
        if {key: value.size for key, value in self.state.items()} != expected:
            raise self._unusable()
        optimizer.restore(self.state, self.cache.model.weights)

    def _unusable(self) -> NeuralRadiosityError:
        return NeuralRadiosityError(
            f"'{self.path}' holds no usable optimiser state, so its run cannot be resumed. "
            "Fine-tune it instead, with --start-from or start_from=."
        )
