"""A scene's objects, parameters and fingerprint at one moment."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mitsuba as mi

from neural_radiosity.base.backend import backend_name, require_not_frozen
from neural_radiosity.base.errors import NeuralRadiosityError

from .fingerprint import legacy
from .fingerprint import tables as current
from .graph import read_graph
from .state import SceneState


@dataclass
class DigestCache:
    """What a later snapshot can reuse of an earlier one. It keeps no reference to the scene."""

    state: SceneState
    digests: current.Digests

    def valid_for(self, state: SceneState) -> current.Digests:
        """The digests of the objects that have not changed."""
        if not state.same_objects(self.state):
            return {}
        changed = state.changed(self.state)
        return {key: digest for key, digest in self.digests.items() if changed.isdisjoint(key[1])}


class SceneSnapshot:
    """Reading a scene takes time, so all that ask about it before its next edit share one."""

    def __init__(self, scene: mi.Scene, earlier: DigestCache | None = None) -> None:
        if not isinstance(scene, mi.Scene):
            raise NeuralRadiosityError(
                f"This needs a Mitsuba scene, not {type(scene).__name__}. Use mi.load_file()."
            )
        require_not_frozen()
        self.scene, self.graph = scene, read_graph(scene)
        self.state = SceneState(self.graph)
        self.digests = DigestCache(self.state, earlier.valid_for(self.state) if earlier else {})

    @staticmethod
    def of(scene: mi.Scene | SceneSnapshot, earlier: DigestCache | None = None) -> SceneSnapshot:
        return scene if isinstance(scene, SceneSnapshot) else SceneSnapshot(scene, earlier)

    @cached_property
    def fingerprint(self) -> current.Fingerprint:
        return current.take_fingerprint(self.graph, self.digests.digests)

    def differences(self, known: current.Fingerprint, record: dict[str, Any]) -> list[str]:
        """What differs from the scene of ``known``, which was taken by the run of ``record``."""
        if "probes" in known:  # formats 1 to 3
            return legacy.differences(known, self.graph, record.get("mitsuba") == mi.__version__)
        same_backend = record.get("backend", "llvm") == backend_name()
        tolerance = current.TOLERANCE if same_backend else current.CROSS_BACKEND_TOLERANCE
        return current.differences(known, self.fingerprint, tolerance)
