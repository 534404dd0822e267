"""The sizes and kinds of the networks: everything that gives a cache's weights their meaning."""

from __future__ import annotations

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

from neural_radiosity.base.errors import NeuralRadiosityError

NEVER = 1e30  # a threshold that nothing reaches


def option(
    default: Any,
    help: str,
    *,
    within: tuple[float, float] | None = None,
    choices: tuple[str, ...] | None = None,
    kind: type | None = None,
    or_function: bool = False,
) -> Any:
    """A dataclass field that carries its own documentation and range of valid values."""
    rules = {"within": within, "choices": choices, "or_function": or_function}
    metadata = {"help": help, "kind": kind or type(default), **rules}
    return dataclasses.field(default=default, metadata=metadata)


def check_options(options: Any) -> None:
    """Refuse values outside a field's range, and turn NumPy's numbers into Python's."""
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        kind = field.metadata["kind"]
        if value is None and field.default is None:
            continue
        if callable(value) and field.metadata["or_function"]:
            continue
        if kind is bool:
            valid = isinstance(value, bool)
            expected = "true or false"
        elif kind is str:
            choices = field.metadata["choices"]
            valid = value in choices
            expected = "one of " + ", ".join(choices)
        else:
            low, high = field.metadata["within"]
            number = numbers.Integral if kind is int else numbers.Real
            valid = isinstance(value, number) and not isinstance(value, bool)
            valid = valid and low <= value <= high
            expected = (
                f"{'an integer' if kind is int else 'a number'} from {low:.10g} to {high:.10g}"
            )
        if not valid:
            raise NeuralRadiosityError(f"'{field.name}' must be {expected}, not {value!r}.")
        object.__setattr__(options, field.name, kind(value))


@dataclass(frozen=True)
class Architecture:
    """The shape of a radiance cache and of its guiding network."""

    levels: int = option(5, "levels of the hash grid", within=(1, 32))
    features: int = option(4, "features per level", within=(1, 16))
    log2_table_size: int = option(15, "log2 of the entries per level", within=(4, 24))
    base_resolution: int = option(6, "cells across the scene, first level", within=(1, 4096))
    level_scale: float = option(2.5, "ratio of successive resolutions", within=(1, 8))
    interpolation: str = option(
        "simplex", "blend 4 corners of a cell, or all 8", choices=("simplex", "trilinear")
    )
    normal_offset: float = option(
        0.75, "cells by which a lookup is lifted off its surface", within=(0, 4)
    )
    hidden_layers: int = option(2, "hidden layers of the MLP", within=(1, 16))
    width: int = option(24, "neurons per hidden layer", within=(1, 1024))
    head: str = option(
        "factored",
        "albedo-tinted smooth and sharp parts, or radiance straight from the last layer",
        choices=("factored", "linear"),
    )
    sharp_lobe_pdf: float = option(
        0.5, "BSDF density above which a lobe counts as sharp", within=(1e-3, NEVER)
    )
    sharp_light_pdf: float = option(
        NEVER,
        "emitter density above which a light counts as sharp; chosen by the scene's lights",
        within=(1e-3, NEVER),
    )
    guiding: bool = option(True, "sample incident light from a learned mixture")
    guided_share: float = option(0.7, "share of bounces that follow it", within=(0.05, 0.95))
    guide_hidden_layers: int = option(1, "hidden layers of the guiding MLP", within=(1, 16))
    guide_width: int = option(32, "neurons per hidden layer of the guide", within=(1, 1024))
    reflection_levels: int = option(
        1, "further grid levels, looked up along a glossy surface's reflection", within=(0, 4)
    )
    wide_lobe_factor: float = option(
        1.0, "raises sharp_lobe_pdf for rough coats, so that the cache holds more", within=(1, 1e6)
    )
    edge_resolution: int = option(
        800, "thin cells across the scene, in three levels for edges; 0 for none", within=(0, 2**16)
    )
    leak: float = option(0.03, "slope of the cache's ReLU below zero", within=(0, 0.5))

    def __post_init__(self) -> None:
        check_options(self)
        if self.base_resolution * self.level_scale ** (self.levels - 1) > 2**22:
            raise NeuralRadiosityError(
                "The finest grid level is beyond single precision (2^22 cells across). "
                "Lower 'levels', 'level_scale' or 'base_resolution'."
            )

    def traces_lights(self) -> bool:
        """Whether the direct light of small emitters is in the sharp part."""
        return self.head == "factored" and self.sharp_light_pdf < NEVER
