"""The radiance cache as users hold it: a model, the scene it belongs to, and its history."""

from __future__ import annotations

import dataclasses
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import channel_count, require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.files import PathLike
from neural_radiosity.scenes.fingerprint import Fingerprint
from neural_radiosity.scenes.reading import Reading

from .architecture import Architecture
from .archive import Archive, read_archive, write_archive
from .caustics import Caustics, Cells
from .field import as_weights
from .handling import Handling
from .model import Model, weight_shapes
from .table import Table


class RadianceCache:
    """The solved light of one scene. Get one from ``Trainer.cache`` or ``RadianceCache.load``."""

    def __init__(
        self,
        model: Model,
        fingerprint: Fingerprint,
        training: dict[str, Any],
        name: str = "in memory",
    ) -> None:
        self.model = model
        self.fingerprint = fingerprint
        self.channels = channel_count()
        self.name = name
        self.training = training

    @staticmethod
    def load(path: PathLike) -> RadianceCache:
        """Read a cache file. This runs no code from the file."""
        return from_archive(read_archive(path), path)

    def save(self, path: PathLike) -> None:
        """Write the cache. ``path`` holds either its old contents or the new, never a part."""
        write_archive(path, to_archive(self))

    def check(self, scene: mi.Scene | Reading) -> None:
        """Raise ``NeuralRadiosityError`` unless the cache was trained for ``scene`` as it is."""
        require_channels(self.channels, self.name)
        if changes := differences(self, Reading.of(scene)):
            raise NeuralRadiosityError(
                f"The cache {self.name} was trained for another scene, or before this one "
                f"changed: the {' and '.join(changes)} differ. Retrain with 'neural-radiosity "
                "train SCENE -o NEW', or fine-tune by adding '--start-from OLD' (in Python: "
                "Trainer(scene, start_from=cache)). An integrator with follow=True keeps up itself."
            )

    def __repr__(self) -> str:
        return f"RadianceCache[{self.name}, {self.training['steps']} steps]"


def differences(cache: RadianceCache, reading: Reading) -> list[str]:
    """Which of "geometry", "materials" and "lights" are not those that ``cache`` was made for."""
    return reading.differences(cache.fingerprint, cache.training.get("mitsuba"))


def require_channels(channels: int, name: str) -> None:
    if channels != channel_count():
        colour = "rgb" if channels == 3 else "mono"
        raise NeuralRadiosityError(
            f"The cache {name} holds {colour} radiance, but the variant is '{mi.variant()}'. "
            f"Use 'llvm_ad_{colour}', or train a new cache."
        )


def to_archive(cache: RadianceCache) -> Archive:
    model = cache.model
    header = {
        "architecture": dataclasses.asdict(model.architecture),
        "channels": cache.channels,
        "bounds": {
            "center": np.ravel(model.center).tolist(),
            "axes": np.reshape(model.axes, (3, 3)).tolist(),
            "radius": model.radius[0],
        },
        "radiance_unit": model.radiance_unit[0],
        "handling": dataclasses.asdict(model.handling),
        "training": cache.training,
    }
    arrays = {f"weights/{name}": np.array(value) for name, value in model.weights.items()}
    arrays |= {f"fingerprint/{name}": table for name, table in cache.fingerprint.items()}
    if (caustics := model.caustics) is not None:
        header["caustics"] = {
            "center": np.ravel(caustics.cells.center).tolist(),
            "size": caustics.cells.size[0],
            "photons": caustics.photons[0],
        }
        keys, values = caustics.table.entries()
        order = np.argsort(keys)
        arrays |= {"caustics/keys": keys[order].astype(float), "caustics/values": values[order]}
    return Archive(header, arrays)


def _caustics(archive: Archive) -> Caustics | None:
    if (facts := archive.header.get("caustics")) is None:
        return None
    cells = Cells(mi.Point3f(facts["center"]), mi.Float(facts["size"]))
    table = Table.of(archive.arrays["caustics/keys"], archive.arrays["caustics/values"])
    return Caustics(cells, table, mi.Float(facts["photons"]))


def from_archive(archive: Archive, path: PathLike) -> RadianceCache:
    require_usable_variant()
    header, weights = archive.header, archive.group("weights")
    require_channels(header["channels"], f"'{path}'")
    architecture = Architecture(**header["architecture"])
    model = Model(
        architecture,
        as_weights({name: weights[name] for name in weight_shapes(architecture, channel_count())}),
        mi.Point3f(header["bounds"]["center"]),
        mi.Matrix3f(header["bounds"]["axes"]),
        mi.Float(header["bounds"]["radius"]),
        mi.Float(header["radiance_unit"]),
        Handling(**header["handling"]),
        _caustics(archive),
    )
    dr.make_opaque(model)
    return RadianceCache(model, archive.group("fingerprint"), header["training"], f"'{path}'")
