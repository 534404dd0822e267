"""The radiance cache as users hold it: a solution, the scene it belongs to, and its history."""

from __future__ import annotations

import dataclasses
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy
from neural_radiosity.base.backend import backend_name, require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike
from neural_radiosity.caustics.hash_table import HashTable
from neural_radiosity.caustics.photon_map import Cells, PhotonMap
from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.channels import COLOUR_KINDS, Channels, SpectralChannels, channel_count
from neural_radiosity.nn.field import as_weights
from neural_radiosity.nn.networks import weight_shapes
from neural_radiosity.scenes.fingerprint.tables import Fingerprint
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.transport.features import SceneFeatures
from neural_radiosity.transport.fields import GridBounds, GridField
from neural_radiosity.transport.representation import Representation
from neural_radiosity.transport.solution import Solution

from .file import SPECTRA, Archive, read_archive, write_archive
from .queries import SceneLight
from .recognition import adapted_to

BRIGHTNESS_TOLERANCE = 0.05  # beside three standard errors of the path-traced validation
LEAST_LIGHT_HELD = 0.9  # by the light-traced validation


@dataclasses.dataclass(eq=False, repr=False)
class RadianceCache:
    """The solved light of one scene. Get one from ``Trainer.cache`` or ``RadianceCache.load``."""

    solution: Solution
    fingerprint: Fingerprint  # empty if the file had none, until the cache meets its scene
    training: dict[str, Any]
    name: str  # for messages
    channels: int = dataclasses.field(default_factory=channel_count)
    # That of the run in the file that it was loaded from, if that can be resumed.
    optimizer_state: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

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
        if changes := self._differences(SceneSnapshot.of(scene)):
            raise NeuralRadiosityError(
                f"The cache {self.name} was trained for another scene, or before this one "
                f"changed: the {' and '.join(changes)} differ. Retrain with 'neural-radiosity "
                "train SCENE -o NEW', or fine-tune by adding '--start-from OLD' (in Python: "
                "Trainer(scene, start_from=cache)). An integrator with follow=True keeps up itself."
            )

    def bind(self, scene: mi.Scene) -> SceneLight:
        """Check ``scene`` once, and return its light to query. Bind again after an edit."""
        snapshot = SceneSnapshot.of(scene)
        self.check(snapshot)
        return SceneLight._of(snapshot, self.solution)

    def _differences(self, snapshot: SceneSnapshot) -> list[str]:
        """Which of "geometry", "materials" and "lights" are not those that it was made for."""
        if self.fingerprint:
            return snapshot.differences(self.fingerprint, self.training["backend"])
        solution = adapted_to(snapshot, self.solution)
        if solution is None:
            return ["geometry, materials or lights"]
        self.solution = solution
        self.fingerprint = snapshot.fingerprint
        self.training["backend"] = backend_name()
        return []

    def __repr__(self) -> str:
        return f"RadianceCache[{self.name}, {self.training['steps']} steps]"


def require_channels(channels: int, name: str) -> None:
    if channels != channel_count():
        colour = COLOUR_KINDS[channels]
        raise NeuralRadiosityError(
            f"The cache {name} holds {colour} radiance, but the variant is '{mi.variant()}'. "
            f"Use 'llvm_ad_{colour}', or train a new cache."
        )


def to_archive(cache: RadianceCache) -> Archive:
    solution = cache.solution
    solution.field.require_weights()
    header: dict[str, Any] = {
        "architecture": dataclasses.asdict(solution.architecture),
        "channels": cache.channels,
        "bounds": {
            "center": np.ravel(solution.bounds.center).tolist(),
            "axes": np.reshape(solution.bounds.axes, (3, 3)).tolist(),
            "radius": solution.bounds.radius[0],
        },
        "radiance_unit": solution.unit[0],
        "features": dataclasses.asdict(solution.features),
        "training": cache.training,
    }
    arrays = {f"weights/{name}": np.array(value) for name, value in solution.weights.items()}
    arrays |= {f"fingerprint/{name}": table for name, table in cache.fingerprint.items()}
    photon_map = solution.photon_map
    if isinstance(photon_map, PhotonMap):
        header["caustics"] = {
            "center": np.ravel(photon_map.cells.center).tolist(),
            "size": photon_map.cells.size[0],
            "photons": photon_map.photons[0],
            "shares_within": np.array(photon_map.shares_within).tolist(),
        }
        if photon_map.volume_scale is not None:
            header["caustics"]["volume_scale"] = photon_map.volume_scale[0]
        keys, values = photon_map.table.entries()
        order = np.argsort(keys)
        arrays |= {"caustics/keys": keys[order].astype(float), "caustics/values": values[order]}
    channels = solution.channels
    if isinstance(channels, SpectralChannels):
        header["wavelengths"] = [channels.low, channels.high]
        arrays |= {f"spectra/{name}": np.array(getattr(channels, name)) for name in SPECTRA}
    return Archive(header, arrays)


def _photon_map(archive: Archive) -> PhotonMap | None:
    if (facts := archive.header.get("caustics")) is None:
        return None
    cells = Cells(mi.Point3f(facts["center"]), mi.Float(facts["size"]))
    table = HashTable.of(archive.arrays["caustics/keys"], archive.arrays["caustics/values"])
    shares_within = own_copy(np.array(facts["shares_within"]))
    volume_scale = mi.Float(facts["volume_scale"]) if "volume_scale" in facts else None
    return PhotonMap(cells, table, mi.Float(facts["photons"]), shares_within, volume_scale)


def _channels(archive: Archive) -> Channels:
    if "wavelengths" not in archive.header:
        return Channels()
    low, high = archive.header["wavelengths"]
    tables = {name: archive.arrays[f"spectra/{name}"].astype(float) for name in SPECTRA}
    return SpectralChannels.of(low, high, **tables)


def from_archive(archive: Archive, path: PathLike) -> RadianceCache:
    require_usable_variant()
    header = archive.header
    weights = archive.group("weights")
    require_channels(header["channels"], f"'{path}'")
    architecture = Architecture(**header["architecture"])
    features = SceneFeatures(**header["features"])
    box = header["bounds"]
    names = weight_shapes(architecture, channel_count())
    solution = Solution(
        representation=Representation(architecture, features, _channels(archive)),
        bounds=GridBounds(
            center=mi.Point3f(box["center"]),
            axes=mi.Matrix3f(box["axes"]),
            radius=mi.Float(box["radius"]),
        ),
        field=GridField(as_weights({name: weights[name] for name in names})),
        unit=mi.Float(header["radiance_unit"]),
        photon_map=_photon_map(archive),
    )
    dr.make_opaque(solution)
    return RadianceCache(
        solution=solution,
        fingerprint=archive.group("fingerprint"),
        training=header["training"],
        name=f"'{path}'",
        optimizer_state=archive.group("optimizer"),
    )


def load_for_rendering(path: PathLike) -> RadianceCache:
    cache = RadianceCache.load(path)
    warn_if_untrustworthy(cache)
    return cache


def doubts(cache: RadianceCache) -> list[str]:
    """What the validation at the end of the cache's training found against it."""
    found = []
    ratio, error = cache.training["brightness"] or (1, 0)
    if not abs(ratio - 1) < BRIGHTNESS_TOLERANCE + 3 * error:
        fault = "dark" if ratio < 1 else "bright"
        found.append(f"is too {fault}: it holds {ratio:.0%} of the light that traced paths find")
    held = cache.training["light_held"]
    if held < LEAST_LIGHT_HELD:
        found.append(f"has lost light: it holds at most {held:.0%} of what lamps' paths find")
    return found


def warn_if_untrustworthy(cache: RadianceCache) -> None:
    for doubt in doubts(cache):
        warn(f"The cache {cache.name} {doubt}. Train it for longer.")
    if cache.training["interrupted"]:
        warn(
            f"The training of the cache {cache.name} stopped before its end. "
            "Finish it with 'neural-radiosity train SCENE -o CACHE --resume'."
        )
