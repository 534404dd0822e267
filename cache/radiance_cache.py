"""The radiance cache as users hold it: a solution, the scene it belongs to, and its history."""

from __future__ import annotations

import dataclasses
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike
from neural_radiosity.caustics.hash_table import HashTable
from neural_radiosity.caustics.photon_map import Cells, PhotonMap
from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.channels import COLOUR_KINDS, Channels, SpectralChannels, channel_count
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.networks import weight_shapes
from neural_radiosity.scenes.fingerprint.tables import Fingerprint
from neural_radiosity.scenes.media import require_supported_scene
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.solution import GridBounds, Solution

from .file import SPECTRA, Archive, read_archive, read_features, stored_features, write_archive
from .queries import SceneLight

BRIGHTNESS_TOLERANCE = 0.05  # beside three standard errors of the path-traced validation
LEAST_LIGHT_HELD = 0.9  # by the light-traced validation


@dataclasses.dataclass(eq=False, repr=False)
class RadianceCache:
    """The solved light of one scene. Get one from ``Trainer.cache`` or ``RadianceCache.load``."""

    solution: Solution
    fingerprint: Fingerprint
    training: dict[str, Any]
    name: str  # for messages
    channels: int = dataclasses.field(default_factory=channel_count)

    @staticmethod
    def load(path: PathLike) -> RadianceCache:
        """Read a cache file. This runs no code from the file."""
        return from_archive(read_archive(path), path)

    def save(self, path: PathLike) -> None:
        """Write the cache. ``path`` holds either its old contents or the new, never a part."""
        write_archive(path, to_archive(self))

    def check(self, scene: mi.Scene | SceneSnapshot) -> None:
        """Raise ``NeuralRadiosityError`` unless the cache was trained for ``scene`` as it is."""
        require_channels(self.channels, self.name)
        if changes := differences(self, SceneSnapshot.of(scene)):
            raise NeuralRadiosityError(
                f"The cache {self.name} was trained for another scene, or before this one "
                f"changed: the {' and '.join(changes)} differ. Retrain with 'neural-radiosity "
                "train SCENE -o NEW', or fine-tune by adding '--start-from OLD' (in Python: "
                "Trainer(scene, start_from=cache)). An integrator with follow=True keeps up itself."
            )

    def bind(self, scene: mi.Scene) -> SceneLight:
        """Check ``scene`` once, and return its light to query. Bind again after an edit."""
        self.check(snapshot := SceneSnapshot.of(scene))
        require_supported_scene(snapshot.graph, self.solution.features.media)
        return SceneLight._of(snapshot, self.solution)

    def __repr__(self) -> str:
        return f"RadianceCache[{self.name}, {self.training['steps']} steps]"


def differences(cache: RadianceCache, snapshot: SceneSnapshot) -> list[str]:
    """Which of "geometry", "materials" and "lights" are not those that ``cache`` was made for."""
    return snapshot.differences(cache.fingerprint, cache.training)


def require_channels(channels: int, name: str) -> None:
    if channels != channel_count():
        colour = COLOUR_KINDS[channels]
        raise NeuralRadiosityError(
            f"The cache {name} holds {colour} radiance, but the variant is '{mi.variant()}'. "
            f"Use 'llvm_ad_{colour}', or train a new cache."
        )


def to_archive(cache: RadianceCache) -> Archive:
    solution = cache.solution
    if solution.field is not None:
        raise NeuralRadiosityError(
            "A cache of your own network has no file format. Save its weights yourself, and pass "
            "the network to RenderingEquation.cache again."
        )
    header = {
        "architecture": dataclasses.asdict(solution.architecture),
        "channels": cache.channels,
        "bounds": {
            "center": np.ravel(solution.bounds.center).tolist(),
            "axes": np.reshape(solution.bounds.axes, (3, 3)).tolist(),
            "radius": solution.bounds.radius[0],
        },
        "radiance_unit": solution.unit[0],
        "handling": stored_features(solution.features),
        "training": cache.training,
    }
    arrays = {f"weights/{name}": np.array(value) for name, value in solution.weights.items()}
    arrays |= {f"fingerprint/{name}": table for name, table in cache.fingerprint.items()}
    if (photon_map := solution.photon_map) is not None:
        header["caustics"] = {
            "center": np.ravel(photon_map.cells.center).tolist(),
            "size": photon_map.cells.size[0],
            "photons": photon_map.photons[0],
        }
        keys, values = photon_map.table.entries()
        order = np.argsort(keys)
        arrays |= {"caustics/keys": keys[order].astype(float), "caustics/values": values[order]}
    if isinstance(channels := solution.channels, SpectralChannels):
        header["wavelengths"] = [channels.low, channels.high]
        arrays |= {f"spectra/{name}": np.array(getattr(channels, name)) for name in SPECTRA}
    return Archive(header, arrays)


def _photon_map(archive: Archive) -> PhotonMap | None:
    if (facts := archive.header.get("caustics")) is None:
        return None
    cells = Cells(mi.Point3f(facts["center"]), mi.Float(facts["size"]))
    table = HashTable.of(archive.arrays["caustics/keys"], archive.arrays["caustics/values"])
    return PhotonMap(cells, table, mi.Float(facts["photons"]))


def _channels(archive: Archive) -> Channels:
    if "wavelengths" not in archive.header:
        return Channels()
    (low, high), tables = archive.header["wavelengths"], archive.group("spectra")
    return SpectralChannels.of(low, high, *(tables[name].astype(float) for name in SPECTRA))


def from_archive(archive: Archive, path: PathLike) -> RadianceCache:
    require_usable_variant()
    header, weights = archive.header, archive.group("weights")
    require_channels(header["channels"], f"'{path}'")
    architecture = Architecture(**header["architecture"])
    shapes, box = weight_shapes(architecture, channel_count()), header["bounds"]
    solution = Solution(
        architecture,
        read_features(header["handling"]),
        GridBounds(mi.Point3f(box["center"]), mi.Matrix3f(box["axes"]), mi.Float(box["radius"])),
        as_weights({name: weights[name] for name in shapes}),
        mi.Float(header["radiance_unit"]),
        _photon_map(archive),
        _channels(archive),
    )
    dr.make_opaque(solution)
    return RadianceCache(solution, archive.group("fingerprint"), header["training"], f"'{path}'")


def load_for_rendering(path: PathLike) -> RadianceCache:
    warn_if_untrustworthy(cache := RadianceCache.load(path))
    return cache


def warn_if_untrustworthy(cache: RadianceCache) -> None:
    """Repeat what the validation at the end of the cache's training found against it."""
    record = cache.training
    ratio, error = record.get("brightness") or (1, 0)
    if not abs(ratio - 1) < BRIGHTNESS_TOLERANCE + 3 * error:
        warn(
            f"The cache {cache.name} is too {'dark' if ratio < 1 else 'bright'}: it holds "
            f"{ratio:.0%} of the light that traced paths find. Train it for longer."
        )
    if (held := record.get("light_held", 1)) < LEAST_LIGHT_HELD:
        warn(
            f"The cache {cache.name} has lost light: it holds at most {held:.0%} of what paths "
            "from the lamps find. Unless it needs a longer training, the cause is a small lamp "
            "behind a material that is part glass and part matte. Make that pure glass, or "
            "enlarge the lamp."
        )
    if record.get("interrupted"):
        warn(
            f"The training of the cache {cache.name} stopped before its end. "
            "Finish it with 'neural-radiosity train SCENE -o CACHE --resume'."
        )
