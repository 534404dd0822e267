"""Loads scene files, the bundled ones among them."""

from __future__ import annotations

import re
from pathlib import Path

import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.files import PathLike
from neural_radiosity.base.images import spare_thread

BUNDLED = (
    "cornell-box",
    "door-gap",
    "glossy-plates",
    "glass-under-sky",
    "ring-and-glass",
    "foggy-hall",
)


def bundled_scene(name: str) -> Path:
    """The XML file of one of the scenes that ship with the package."""
    if name not in BUNDLED:
        raise NeuralRadiosityError(f"No bundled scene '{name}'. Use one of {', '.join(BUNDLED)}.")
    return Path(__file__).with_name(f"{name}.xml")


def load_scene(source: PathLike, defines: dict[str, str] | None = None) -> mi.Scene:
    """Load an XML file, or a bundled scene by its name."""
    path = Path(source)
    if not path.is_file() and str(source) in BUNDLED:
        path = bundled_scene(str(source))
    if not path.is_file():
        raise NeuralRadiosityError(
            f"There is no scene file '{source}'. Name a Mitsuba XML file, or a bundled scene: "
            f"{', '.join(BUNDLED)}."
        )
    try:
        with spare_thread():
            # On two cores, Mitsuba's parallel loader now and then waits for ever on a texture.
            scene = mi.load_file(str(path), parallel=False, **(defines or {}))
    except (RuntimeError, ValueError, TypeError) as error:
        raise NeuralRadiosityError(f"Cannot load the scene '{source}': {_cause(error)}") from error
    if not isinstance(scene, mi.Scene):
        raise NeuralRadiosityError(f"'{source}' holds no scene: its root tag must be <scene>.")
    return scene


def _cause(error: Exception) -> str:
    """Mitsuba's message, without the source locations and Python tracebacks that it embeds."""
    if isinstance(error, UnicodeError):
        return "it is not valid UTF-8, nor in the encoding that it declares. Save it as UTF-8."
    text = re.sub(r"Traceback \(most recent call last\):\n(\s+.*\n)+\S+: ", "", str(error))
    return " ".join(re.sub(r"\[\w+\.(cpp|h):\d+\] ?|\u200b", "", text).split())
