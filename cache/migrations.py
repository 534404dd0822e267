"""Brings a file of any earlier format to the present one, once, as it is loaded."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from neural_radiosity.caustics.photon_map import COUNTED_BOUNCES
from neural_radiosity.transport.features import SceneFeatures

# What a training record may lack in any format up to 5.
_RECORD: dict[str, Any] = {
    "backend": "llvm",
    "brightness": None,
    "budget_chosen": False,
    "edits": {},
    "good": False,
    "interrupted": False,
    "light_held": 1.0,
    "mitsuba": None,
    "recoveries": 0,
    "setup_seconds": 0.0,
}
_RENAMED_FEATURES = {
    "clear_shadows": "transparent_shadows",
    "haze": "scattering_media",
    "directed_media": "anisotropic_media",
}


def _add_settings(header: dict[str, Any], values: dict[str, Any]) -> None:
    header["architecture"] |= values
    header["training"]["settings"] |= values


def _from_1(header: dict[str, Any], members: dict[str, str]) -> None:
    _add_settings(header, {"reflection_levels": 0, "wide_lobe_factor": 1.0})


def _from_2(header: dict[str, Any], members: dict[str, str]) -> None:
    _add_settings(header, {"edge_resolution": 0, "guided_share": 0.5, "leak": 0.0})
    header["training"]["settings"] |= {"sparsity": 0.0, "detail_share": 0.0}
    header["bounds"] |= {"axes": np.eye(3).tolist()}


def _from_3(header: dict[str, Any], members: dict[str, str]) -> None:
    header["handling"] = {"clear_shadows": False}


def _from_4(header: dict[str, Any], members: dict[str, str]) -> None:
    header["handling"] |= {"sampled_shadows": header["handling"]["clear_shadows"]}


def _from_5(header: dict[str, Any], members: dict[str, str]) -> None:
    stored = dict(header.pop("handling"))
    stored.pop("weighted_lights", None)
    renamed = {_RENAMED_FEATURES.get(name, name): value for name, value in stored.items()}
    header["features"] = dataclasses.asdict(SceneFeatures()) | renamed
    header["training"] = _RECORD | header["training"]
    if "caustics" in header:  # most pass two faces of glass
        header["caustics"] |= {"shares_within": [0.0] * 2 + [1.0] * (COUNTED_BOUNCES - 2)}
    if "spectra/attention" in members:
        members["spectra/sensor_density"] = members.pop("spectra/attention")
    # The fingerprint of formats 1 to 3 cannot be compared with today's. A cache of those that was
    # saved again kept it, under version 4 or 5.
    if "fingerprint/probes" in members:
        for name in [name for name in members if name.startswith("fingerprint/")]:
            del members[name]


MIGRATIONS = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4, 5: _from_5}


def migrate(header: dict[str, Any], members: dict[str, str]) -> None:
    """Update ``header``, and ``members``, which maps each array's name to its name in the file."""
    for version, migration in MIGRATIONS.items():
        if version >= header["format_version"]:
            migration(header, members)
