"""The strengths of a scene's lamps and the colours of its materials, as controls of the page."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.images import for_display, from_display
from neural_radiosity.scenes.extent import shape_box
from neural_radiosity.scenes.graph import Node, distant_and_point_lights, shape_nodes
from neural_radiosity.transport.response import reflectance_colour

MOST_CONTROLS = 48  # of each kind


def _holds_coefficients(value: Any) -> bool:
    """Spectral variants keep an RGB colour as the coefficients of a spectrum."""
    return mi.is_spectral and np.size(value) > 1


class Control:
    keys = ""  # a pattern for the names of the parameters that it sets

    def __init__(self, name: str, source: mi.Object) -> None:
        self.name = name
        self.parameters = mi.traverse(source)
        items = self.parameters.items()
        self.values = {k: type(v)(v) for k, v in items if re.fullmatch(self.keys, k)}
        self.value: Any = None  # None while it is as in the scene file

    def initial(self) -> Any:
        raise NotImplementedError

    def set(self, value: Any) -> None:
        raise NotImplementedError

    def _assign(self, value: Any, parameters: dict[str, Any]) -> None:
        """The initial value brings back the file's exact numbers, which a page would round."""
        self.value = None if value == self.initial() else value
        chosen = self.values if self.value is None else parameters
        self.parameters.update({key: type(each)(each) for key, each in chosen.items()})


class LampControl(Control):
    keys = r"(radiance|intensity|irradiance)\.(value|data|(d65\.)?values)|(sun_|sky_)?scale"

    def __init__(self, name: str, source: mi.Object) -> None:
        super().__init__(name, source)
        colours = [key for key in self.values if key.endswith(("value", "data"))]
        for key in filter(lambda key: _holds_coefficients(self.values[key]), colours):
            del self.values[key]

    def initial(self) -> float:
        return 1.0

    def set(self, factor: float) -> None:
        """Relative to the scene file."""
        factor = float(np.clip(np.nan_to_num(factor), 0, 1e3))
        self._assign(factor, {key: value * factor for key, value in self.values.items()})


class ColourControl(Control):
    keys = r"(.*\.)?(reflectance|diffuse_reflectance|base_color)\.value"

    @property
    def is_grey(self) -> bool:
        """A material that was loaded with one number cannot take a colour."""
        return all(np.size(value) == 1 for value in self.values.values())

    def initial(self) -> tuple[int, int, int]:
        """The scene file's colour, in 8-bit sRGB."""
        stored = value = next(iter(self.values.values()))
        if _holds_coefficients(stored):
            value = reflectance_colour(lambda wavelengths: mi.srgb_model_eval(stored, wavelengths))
        linear = np.broadcast_to(np.ravel(value), 3)
        red, green, blue = np.rint(255 * for_display(linear)).astype(int).tolist()
        return red, green, blue

    def set(self, colour: Sequence[float]) -> None:
        linear = from_display(np.clip(np.nan_to_num(np.array(colour, float)) / 255, 0, 1))
        stored = np.ravel(mi.srgb_model_fetch(linear.tolist())) if mi.is_spectral else linear
        self._assign(tuple(colour), {
            key: type(value)(stored.tolist() if np.size(value) == 3 else float(linear.mean()))
            for key, value in self.values.items()
        })  # fmt: skip


def _name(fallback: str, *sources: mi.Object) -> str:
    ids = (each.id() for each in sources)
    given = (name for name in ids if name not in ("", "bsdf", "emitter") and name[0] != "_")
    return next(given, fallback)[:40]


def _parts(graph: Node, kind: str) -> dict[mi.Object, mi.Object]:
    """Each shape's emitter or BSDF, with a shape that has it."""
    # By place, since the order of merged meshes changes from load to load.
    shapes = sorted(shape_nodes(graph), key=lambda shape: shape_box(shape.object).tolist())
    children = ((shape.child(kind), shape) for shape in shapes)
    return {child.object: shape.object for child, shape in children if child is not None}


def _controls(kind: type, label: str, owners: dict[mi.Object, mi.Object]) -> list:
    pairs = enumerate(owners.items(), 1)
    found = (kind(_name(f"{label} {number}", *pair), pair[0]) for number, pair in pairs)
    return sorted((each for each in found if each.values), key=lambda c: c.name)[:MOST_CONTROLS]


class Controls:
    """Those of a scene as its file describes it."""

    def __init__(self, graph: Node) -> None:
        others = {node.object: node.object for node in distant_and_point_lights(graph)}
        self.lamps: list[LampControl] = _controls(
            LampControl, "lamp", _parts(graph, "emitter") | others
        )
        self.materials: list[ColourControl] = _controls(
            ColourControl, "material", _parts(graph, "bsdf")
        )

    def _by_key(self) -> dict[str, Control]:
        kinds: dict[str, Sequence[Control]] = {"lamp": self.lamps, "material": self.materials}
        return {f"{kind} {i}": x for kind, each in kinds.items() for i, x in enumerate(each)}

    def edits(self) -> dict[str, Any]:
        """What differs from the file, as JSON values."""
        changed = {key: x.value for key, x in self._by_key().items() if x.value is not None}
        return {key: np.array(value).tolist() for key, value in changed.items()}

    def apply(self, edits: dict[str, Any]) -> None:
        try:
            for key, value in edits.items():
                self._by_key()[key].set(value)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise NeuralRadiosityError(
                "The cache holds edits of lamps or materials that this scene does not have. "
                "Open it with the scene that it was saved from."
            ) from None
