"""A scene's objects, parameters and fingerprint at one moment."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import mitsuba as mi

from neural_radiosity.base.backend import backend_name, require_not_frozen
from neural_radiosity.base.errors import NeuralRadiosityError

from .fingerprint import tables
from .graph import read_graph
from .state import SceneState


@dataclass
class DigestCache:
    """What a later snapshot can reuse of an earlier one. It keeps no reference to the scene."""

    state: SceneState
    digests: tables.Digests

    def valid_for(self, state: SceneState) -> tables.Digests:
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
        self.scene = scene
        self.graph = read_graph(scene)
        self.state = SceneState(self.graph, earlier.state if earlier else None)
        self.digests = DigestCache(self.state, earlier.valid_for(self.state) if earlier else {})

    @staticmethod
    def of(scene: mi.Scene | SceneSnapshot, earlier: DigestCache | None = None) -> SceneSnapshot:
        return scene if isinstance(scene, SceneSnapshot) else SceneSnapshot(scene, earlier)

    @cached_property
    def fingerprint(self) -> tables.Fingerprint:
        return tables.take_fingerprint(self.graph, self.digests.digests)

    def differences(self, known: tables.Fingerprint, backend: str) -> list[str]:
        """What differs from the scene of ``known``, which was taken on ``backend``."""
        same_backend = backend == backend_name()
        tolerance = tables.TOLERANCE if same_backend else tables.CROSS_BACKEND_TOLERANCE
        return tables.differences(known, self.fingerprint, tolerance)
