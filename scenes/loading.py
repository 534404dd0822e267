"""Loads scene files, the bundled ones among them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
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


def scene_file(source: PathLike) -> Path:
    """The XML file that ``source`` names, which may be a bundled scene."""
    path = Path(source)
    if not path.is_file() and str(source) in BUNDLED:
        path = bundled_scene(str(source))
    if not path.is_file():
        raise NeuralRadiosityError(
            f"There is no scene file '{source}'. Name a Mitsuba XML file, or a bundled scene: "
            f"{', '.join(BUNDLED)}."
        )
    return path


def parse_scene(source: PathLike, defines: dict[str, str]) -> mi.parser.ParserState:
    """The objects of a scene that ``load_scene`` can load, as the file describes them."""
    config = mi.parser.ParserConfig(mi.variant())
    with _searching(scene_file(source).parent):
        description = mi.parser.parse_file(config, str(scene_file(source)), **defines)
    mi.parser.transform_all(config, description)
    return description


def instantiate(description: mi.parser.ParserState, source: PathLike) -> mi.Scene:
    """The scene of a ``description`` from ``parse_scene``, which may have been changed."""
    config = mi.parser.ParserConfig(mi.variant())
    config.parallel = False
    with spare_thread(), _searching(scene_file(source).parent):
        return mi.parser.instantiate(config, description)


@contextlib.contextmanager
def _searching(folder: Path) -> Iterator[None]:
    before = mi.FileResolver(mi.file_resolver())
    mi.file_resolver().prepend(str(folder.absolute()))
    try:
        yield
    finally:
        mi.set_file_resolver(before)


def load_scene(source: PathLike, defines: dict[str, str] | None = None) -> mi.Scene:
    """Load an XML file, or a bundled scene by its name."""
    path = scene_file(source)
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
