"""The cache file: one ``.npz`` of plain arrays and a JSON header. See docs/cache-format.md."""

from __future__ import annotations

import json
import math
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.files import PathLike, replacing
from neural_radiosity.caustics.photon_map import COUNTED_BOUNCES, FINEST_LEVEL
from neural_radiosity.nn.architecture import Architecture
from neural_radiosity.nn.channels import BINS, COLOUR_KINDS
from neural_radiosity.nn.networks import weight_shapes
from neural_radiosity.scenes.fingerprint.tables import TABLES
from neural_radiosity.transport.features import SceneFeatures

from .migrations import migrate

FORMAT = "neural-radiosity cache"
FORMAT_VERSION = 6  # see docs/cache-format.md before raising it
# Limits, so that a damaged file cannot fill the memory.
MAX_HEADER_BYTES = 2**20
MAX_ARRAY_BYTES = 2**30
MAX_COMPRESSION = 50  # of a large file that was packed again; trained weights hardly compress
SPECTRA = ("lamps", "sensor_density")  # the tables of a spectral cache


@dataclass
class Archive:
    """A cache file's contents. Array names are ``group/name``."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def group(self, name: str) -> dict[str, np.ndarray]:
        prefix = name + "/"
        return {k.removeprefix(prefix): v for k, v in self.arrays.items() if k.startswith(prefix)}


def write_archive(path: PathLike, archive: Archive) -> None:
    header = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION} | archive.header)
    arrays: dict[str, Any] = {"header": np.array(header), **archive.arrays}
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def _declared_shapes(file: zipfile.ZipFile) -> dict[str, tuple[int, ...]]:
    """The shape of every array, read and checked against the limits without loading any."""
    shapes = {}
    total = 0
    stored = sum(member.compress_size for member in file.infolist())
    for member in file.infolist():
        with file.open(member) as stream:
            if np.lib.format.read_magic(stream) != (1, 0):
                raise ValueError(f"the header of '{member.filename}' exceeds the size limit")
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        name = member.filename.removesuffix(".npy")
        size = max(abs(math.prod(shape)) * dtype.itemsize, member.file_size)
        total += size
        if name == "header" and size > MAX_HEADER_BYTES:
            raise ValueError(f"its header exceeds the size limit of {MAX_HEADER_BYTES >> 20} MiB")
        if total > MAX_ARRAY_BYTES:
            raise ValueError(f"its arrays exceed the size limit of {MAX_ARRAY_BYTES >> 20} MiB")
        if total > max(2**26, MAX_COMPRESSION * stored):
            raise ValueError("it unpacks to far more data than a cache of its size can hold")
        if dtype.kind != ("U" if name == "header" else "f"):
            raise ValueError(f"'{name}' holds {dtype} data, which a cache never does")
        shapes[name] = shape
    return shapes


def _read_array(file: zipfile.ZipFile, name: str) -> np.ndarray:
    with file.open(name + ".npy") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _check_caustics(facts: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> None:
    numbers = [*facts["center"], facts["size"], facts["photons"]]
    if len(numbers) != 5 or not all(map(math.isfinite, numbers)) or facts["size"] <= 0:
        raise ValueError("its header holds impossible numbers")
    if facts.get("volume_scale", 1) not in [2**level for level in range(FINEST_LEVEL + 1)]:
        raise ValueError("its header holds impossible numbers")
    shares = facts["shares_within"]
    if len(shares) != COUNTED_BOUNCES or not all(0 <= share <= 1 for share in shares):
        raise ValueError("its header holds impossible numbers")
    keys = shapes["caustics/keys"]
    if len(keys) != 1 or shapes["caustics/values"] != (*keys, 4):
        raise ValueError("its caustics' arrays do not fit each other")


def _check_record(training: dict[str, Any]) -> None:
    if not isinstance(training["settings"], dict):
        raise ValueError("its training settings are missing")
    if not isinstance(training["interrupted"], bool) or not isinstance(training["edits"], dict):
        raise ValueError("its training record holds impossible values")
    ratio, error = training["brightness"] or (1, 0)
    counts = [training[name] for name in ("steps", "dropped_samples", "recoveries")]
    others = [training[name] for name in ("seconds", "setup_seconds", "light_held")]
    # A failed validation may have left NaN in the brightness.
    valid = all(isinstance(x, int | float) for x in (ratio, error, *others))
    if not (valid and all(isinstance(x, int) for x in counts) and min(counts + others) >= 0):
        raise ValueError("its training record holds impossible values")


def _check_contents(header: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> None:
    bounds = header["bounds"]
    training = header["training"]
    numbers = [*bounds["center"], bounds["radius"], header["radiance_unit"]]
    numbers += [training["steps"], training["seconds"], training["dropped_samples"]]
    if len(numbers) != 8 or not all(map(math.isfinite, numbers)) or min(numbers[3:]) < 0:
        raise ValueError("its header holds impossible numbers")
    if header["channels"] not in COLOUR_KINDS or bounds["radius"] == 0:
        raise ValueError("its header holds impossible numbers")
    axes = np.array(bounds["axes"], float)
    if axes.shape != (3, 3) or not np.allclose(axes @ axes.T, np.eye(3), atol=1e-4):
        raise ValueError("its grid's axes are not orthonormal")
    for name, value in header["features"].items():
        if type(value) is not type(getattr(SceneFeatures, name)):
            raise ValueError(f"its header's '{name}' has the wrong type")
    if "caustics" in header:
        _check_caustics(header["caustics"], shapes)
    if (COLOUR_KINDS[header["channels"]] == "spectral") != ("wavelengths" in header):
        raise ValueError("its wavelengths do not fit its channels")
    if "wavelengths" in header:
        low, high = header["wavelengths"]
        are_tables = all(shapes[f"spectra/{name}"] == (BINS,) for name in SPECTRA)
        if not (0 <= low < high < math.inf and are_tables):
            raise ValueError("its spectra are impossible")
    _check_record(training)
    architecture = Architecture(**header["architecture"])
    for name, shape in weight_shapes(architecture, header["channels"]).items():
        if shapes[f"weights/{name}"] != shape:
            raise ValueError(f"the array '{name}' does not fit the architecture")
    if any(name.startswith("fingerprint/") for name in shapes):
        for name, columns in TABLES.items():
            if shapes[f"fingerprint/{name}"][1:] != (columns,):
                raise ValueError(f"the fingerprint's '{name}' has the wrong shape")


def _check_values(archive: Archive) -> None:
    learned = archive.group("weights") | archive.group("caustics")
    if not all(np.isfinite(array).all() for array in learned.values()):
        raise ValueError("its weights are not finite")
    for table in archive.group("spectra").values():
        if not (np.isfinite(table).all() and table.min() >= 0 < table.max()):
            raise ValueError("its spectra are impossible")
    if "caustics" not in archive.header:
        return
    keys = archive.arrays["caustics/keys"]
    if np.any(np.diff(keys) <= 0) or np.any((keys < 0) | (keys >= 2**52)):
        raise ValueError("its caustics' keys are out of order or out of range")
    levels = archive.arrays["caustics/values"][:, 3]
    if not np.isin(levels, range(8)).all():
        raise ValueError("its caustics name impossible levels")


def _read(file: zipfile.ZipFile) -> Archive:
    if "header.npy" not in file.namelist():
        raise ValueError("it was not written by neural-radiosity")
    shapes = _declared_shapes(file)
    header = json.loads(_read_array(file, "header").item())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("it was not written by neural-radiosity")
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"it has format version {header['format_version']}, and this release reads 1 to "
            f"{FORMAT_VERSION}. For a newer file, upgrade neural-radiosity"
        )
    members = {name: name for name in shapes if name != "header"}
    migrate(header, members)
    _check_contents(header, {name: shapes[member] for name, member in members.items()})
    arrays = {name: _read_array(file, member) for name, member in members.items()}
    archive = Archive(header, arrays)
    _check_values(archive)
    return archive


def read_archive(path: PathLike) -> Archive:
    try:
        with open(path, "rb") as stream:
            start = stream.read(2)
            if start != b"PK":
                raise ValueError("it is not an .npz archive" if start else "the file is empty")
            with zipfile.ZipFile(stream) as file:
                return _read(file)
    except FileNotFoundError:
        reason = "there is no such file"
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
        reason = "the file is cut off or damaged"
    except MemoryError:
        reason = "it does not fit into memory"
    except OSError as error:
        reason = error.strerror or str(error)
    except KeyError as error:
        reason = f"it lacks {error}"
    except (
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        OverflowError,
        SyntaxError,
    ) as error:
        reason = str(error).rstrip(".")
    raise NeuralRadiosityError(
        f"Cannot load the cache '{path}': {reason}. 'neural-radiosity train' makes a new one."
    )
