"""One look at a scene, shared by all who ask about it before it can change again."""

from __future__ import annotations

from functools import cached_property

import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError

from . import fingerprint, fingerprint_v3
from .fingerprint import Fingerprint
from .graph import read_graph


class Reading:
    def __init__(self, scene: mi.Scene) -> None:
        if not isinstance(scene, mi.Scene):
            raise NeuralRadiosityError(
                f"This needs a Mitsuba scene, not {type(scene).__name__}. Use mi.load_file()."
            )
        self.scene = scene
        self.graph = read_graph(scene)

    @staticmethod
    def of(scene: mi.Scene | Reading) -> Reading:
        return scene if isinstance(scene, Reading) else Reading(scene)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint.take_fingerprint(self.graph)

    def differences(self, known: Fingerprint, mitsuba: str | None) -> list[str]:
        """What differs from the scene that ``known`` was taken of, under that Mitsuba version."""
        if "probes" in known:
            return fingerprint_v3.differences(known, self.graph, mitsuba == mi.__version__)
        return fingerprint.differences(known, self.fingerprint)


def table_columns(with_probes: bool) -> dict[str, int]:
    """The columns of each table of a fingerprint. Only those of formats 1 to 3 hold probes."""
    return fingerprint_v3.TABLES if with_probes else fingerprint.TABLES
