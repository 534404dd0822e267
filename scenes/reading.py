"""One look at a scene, shared by all who ask about it before it can change again."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError

from . import fingerprint, fingerprint_v3
from .fingerprint import Fingerprint
from .graph import read_graph
from .state import SceneState


@dataclass
class Memory:
    """What a later reading can reuse of this one. It keeps no reference to the scene."""

    state: SceneState
    digests: fingerprint.Known


class Reading:
    def __init__(self, scene: mi.Scene, earlier: Memory | None = None) -> None:
        if not isinstance(scene, mi.Scene):
            raise NeuralRadiosityError(
                f"This needs a Mitsuba scene, not {type(scene).__name__}. Use mi.load_file()."
            )
        self.scene = scene
        self.graph = read_graph(scene)
        self.state = SceneState(self.graph)
        self.memory = Memory(self.state, self._still_true(earlier) if earlier else {})

    def _still_true(self, earlier: Memory) -> fingerprint.Known:
        if not self.state.same_objects(earlier.state):
            return {}
        changed = self.state.changed(earlier.state)
        return {key: known for key, known in earlier.digests.items() if changed.isdisjoint(key[1])}

    @staticmethod
    def of(scene: mi.Scene | Reading) -> Reading:
        return scene if isinstance(scene, Reading) else Reading(scene)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint.take_fingerprint(self.graph, self.memory.digests)

    def differences(self, known: Fingerprint, mitsuba: str | None) -> list[str]:
        """What differs from the scene that ``known`` was taken of, under that Mitsuba version."""
        if "probes" in known:
            return fingerprint_v3.differences(known, self.graph, mitsuba == mi.__version__)
        return fingerprint.differences(known, self.fingerprint)


def table_columns(with_probes: bool) -> dict[str, int]:
    """The columns of each table of a fingerprint. Only those of formats 1 to 3 hold probes."""
    return fingerprint_v3.TABLES if with_probes else fingerprint.TABLES
