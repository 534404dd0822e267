"""The two networks: scattered radiance and the guiding mixture, as functions of a query.

Queries are in the grid's coordinates, and radiance is in units of the scene's typical radiance.
The constants here give stored weights their meaning: a change needs a new cache format.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import grey

from .architecture import Architecture
from .channels import Channels, channel_count, gain_count
from .field import Evaluation, Field, Query, Weights
from .grid import GridLevel, HashGrid
from .mixture import LOBES, OUTPUTS_PER_LOBE, Mixture

GAIN = "radiance.gain"  # the weight that holds the log of a factor per channel on all radiance
# How far along the mirrored view direction each reflection level looks, and its resolution.
# What a glossy surface reflects from about that distance stays in place there as the viewer moves.
REFLECTION_LEVELS = ((0.4, 20.0), (0.13, 45.0), (0.04, 120.0), (0.013, 330.0))
EDGE_ASPECT = 26  # an edge level's cells are this many times as wide as they are thin
LARGEST_EDGE_TABLE = 2**18  # edge cells are few, so a larger table would stay empty
COAT_ALBEDO = 0.1  # stands for the reflectance of a glossy coat, which the albedo leaves out
OUTPUT_FLOORS = (0.02, 0.1, 0.1)  # see ``activation``: for the diffuse, coat and sharp outputs
GUIDE_GRID = HashGrid(
    tuple(GridLevel.cubic(cells, 2**13) for cells in (4, 14, 48)), 4, "simplex", 0.75
)


@dataclass
class Parts:
    """Scattered radiance in two parts.

    ``sharp`` is due to narrow BSDF lobes and small lights, which a renderer can trace better than
    a network can store. ``smooth`` is the rest. Neither holds emission or delta lobes.
    """

    smooth: mi.Spectrum
    sharp: mi.Spectrum

    @staticmethod
    def black() -> Parts:
        return Parts(mi.Spectrum(0), mi.Spectrum(0))

    @staticmethod
    def of(rows: Any) -> Parts:
        """The two halves of ``Solution.rows``."""
        channels = len(rows) // 2
        rows = list(rows)
        return Parts(mi.Spectrum(rows[:channels]), mi.Spectrum(rows[channels:]))

    def total(self) -> mi.Spectrum:
        return self.smooth + self.sharp


def activation(x: mi.Spectrum, floor: float) -> mi.Spectrum:
    """squareplus(x)² - floor (Barron, 2021): a wide range, without the divergence of ``exp``.

    The floor lets it reach zero. Otherwise some light would remain, which bright rooms multiply.
    """
    return dr.square((x + dr.sqrt(dr.fma(x, x, 4))) / 2) - floor


def tint(query: Query) -> mi.Spectrum:
    """The surface's colour. Stored light is multiplied by it, so that textures stay sharp."""
    return query.albedo + COAT_ALBEDO * query.glossy


def edge_levels(resolution: int, table_size: int) -> list[GridLevel]:
    """A level for each axis, with cells that are thin along that axis only.

    Along a straight shadow edge, such a cell collects many more training points than a small cube.
    """
    thin = resolution
    wide = resolution / EDGE_ASPECT
    shapes = (thin, wide, wide), (wide, thin, wide), (wide, wide, thin)
    return [GridLevel(shape, min(table_size, LARGEST_EDGE_TABLE)) for shape in shapes if resolution]


def radiance_field(architecture: Architecture, channels: int) -> Field:
    table_size = 2**architecture.log2_table_size
    growth = [architecture.level_scale**level for level in range(architecture.levels)]
    resolutions = [architecture.base_resolution * factor for factor in growth]
    resolutions += [cells for _, cells in REFLECTION_LEVELS[: architecture.reflection_levels]]
    levels = [GridLevel.cubic(resolution, table_size) for resolution in resolutions]
    levels += edge_levels(architecture.edge_resolution, table_size)
    grid = HashGrid(
        levels=tuple(levels),
        features=architecture.features,
        interpolation=architecture.interpolation,
        normal_offset=architecture.normal_offset,
    )
    # Beside the grid's features, the MLP takes the normal and the ``inputs`` of ``radiance``.
    is_factored = architecture.head == "factored"
    inputs = grid.output_size + 3 + (6 if is_factored else 6 + channels)
    hidden = [architecture.width] * architecture.hidden_layers
    outputs = 3 * channels if is_factored else channels
    return Field("radiance", grid, (inputs, *hidden, outputs), architecture.leak)


def guide_field(architecture: Architecture) -> Field:
    hidden = [architecture.guide_width] * architecture.guide_hidden_layers
    sizes = (GUIDE_GRID.output_size + 6, *hidden, LOBES * OUTPUTS_PER_LOBE)
    return Field("guide", GUIDE_GRID, sizes)


def weight_shapes(architecture: Architecture, channels: int) -> dict[str, tuple[int, ...]]:
    guide = guide_field(architecture).shapes() if architecture.guiding else {}
    gain = {GAIN: (gain_count(channels),)} if architecture.head == "factored" else {}
    return radiance_field(architecture, channels).shapes() | gain | guide


def initial_weights(architecture: Architecture, channels: int, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    weights = radiance_field(architecture, channels).initial_weights(rng)
    if architecture.head == "factored":
        # Start flat, below the scene's typical radiance, with little of it in the glossy parts.
        last = weights[f"radiance.layer{architecture.hidden_layers}"]
        last *= 0.1
        last[:channels, -1] = -1
        last[channels:, -1] = -3
        weights[GAIN] = np.zeros(gain_count(channels), np.float32)
    if architecture.guiding:
        # Start with one broad lobe towards each corner of a cube.
        weights |= guide_field(architecture).initial_weights(rng)
        last = weights[f"guide.layer{architecture.guide_hidden_layers}"]
        last *= 0.1
        corners = [[0, 1, x, y, z] for x in (-0.5, 0.5) for y in (-0.5, 0.5) for z in (-0.5, 0.5)]
        last[:, -1] = np.ravel(corners)
    return weights


def channel_gain(weights: Weights, channels: Channels, wavelengths: mi.Spectrum) -> mi.Spectrum:
    return dr.exp(channels.gain(weights[GAIN].array, wavelengths))


def radiance(
    architecture: Architecture,
    weights: Weights,
    channels: Channels,
    query: Query,
    active: mi.Bool,
    evaluation: Evaluation,
) -> Parts:
    """L_θ of Cho and Cho (2024): what the surface's non-delta lobes scatter towards the viewer.

    With the factored head, the MLP gives three colours d, c and s, and

        smooth = gain (albedo d + COAT_ALBEDO glossy c),    sharp = gain tint s.

    Args:
        architecture: The sizes of the grid and of the MLP.
        weights: Their parameters, by name.
        channels: Turns the stored channels into those that a path carries.
        query: The points, in the grid's coordinates.
        active: The lanes that need a value.
        evaluation: How the MLP runs.
    """
    count = channel_count()
    factored = architecture.head == "factored"
    field = radiance_field(architecture, count)
    position = query.position
    cosine = dr.dot(query.direction, query.normal)
    mirrored = 2 * cosine * query.normal - query.direction
    lookups = [(position, active)] * architecture.levels
    for reach, _ in REFLECTION_LEVELS[: architecture.reflection_levels]:
        lookups.append((dr.clip(position + reach * mirrored, -1, 1), active & (query.glossy > 0)))
    lookups += [(position, active)] * (len(field.grid.levels) - len(lookups))
    if factored:
        inputs = [x * query.glossy for x in (*mirrored, 1 - cosine, grey(query.albedo), 1)]
    else:
        inputs = [*position, *query.direction, *channels.as_inputs(query.albedo)]

    raw = field(weights, lookups, query, inputs, active, evaluation)
    colours = [
        channels.expand(raw[i : i + count], query.wavelengths) for i in range(0, len(raw), count)
    ]
    if not factored:
        return Parts(colours[0], mi.Spectrum(0))

    gain = channel_gain(weights, channels, query.wavelengths)
    diffuse, coat, sharp = map(activation, colours, OUTPUT_FLOORS)
    smooth = query.albedo * diffuse + COAT_ALBEDO * query.glossy * coat
    sharp *= tint(query) if architecture.traces_lights() else tint(query) * query.glossy
    return Parts(smooth * gain, sharp * gain)


def guide(
    architecture: Architecture,
    weights: Weights,
    query: Query,
    active: mi.Bool,
    evaluation: Evaluation,
) -> Mixture:
    """The guiding density V: the directions from which the scattered light arrives."""
    lookups = [(query.position, active)] * len(GUIDE_GRID.levels)
    inputs = [*(4 * query.position)]  # scaled to about the range of the other inputs
    outputs = guide_field(architecture)(weights, lookups, query, inputs, active, evaluation)
    return Mixture.from_outputs(outputs)
