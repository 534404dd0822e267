"""The networks of a cache: scattered radiance and the guiding mixture, as functions of a query."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.backend import grey
from neural_radiosity.base.internals import array_type
from neural_radiosity.base.replay import own_kernel

from .architecture import Architecture
from .caustics import Caustics
from .field import Evaluation, Field, Query, Weights, contract
from .grid import HashGrid, Level
from .handling import Handling
from .mixture import LOBES, OUTPUTS_PER_LOBE, Mixture

# The log of a factor per channel on all radiance.
GAIN = "radiance.gain"
# How far along the mirrored view direction each reflection level looks, and its resolution.
# What a glossy surface shows at about that distance stays put there as the viewer moves.
REFLECTION_LEVELS = ((0.4, 20.0), (0.13, 45.0), (0.04, 120.0), (0.013, 330.0))
# An edge level's cells are this many times as wide as they are thin.
EDGE_ASPECT = 26
# They are few, so a larger table would stay empty.
LARGEST_EDGE_TABLE = 2**18
# Bounces read caustics no finer than this: they need the light, and the detail only adds noise.
BOUNCED_CAUSTIC_LEVEL = 1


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
        """The two halves of ``Model.rows``."""
        rows, channels = list(rows), len(rows) // 2
        return Parts(mi.Spectrum(rows[:channels]), mi.Spectrum(rows[channels:]))

    def total(self) -> mi.Spectrum:
        return self.smooth + self.sharp


def activation(x: mi.Spectrum, floor: float) -> mi.Spectrum:
    """Squareplus, squared: a wide range without the runaway of ``exp``.

    It ends at ``-floor``, because a zero that is only approached leaves light behind, which
    bright rooms then multiply.
    """
    return dr.square((x + dr.sqrt(dr.fma(x, x, 4))) / 2) - floor


def edge_levels(resolution: int, table_size: int) -> list[Level]:
    """A level for each axis, with cells that are thin along that axis only.

    A shadow along a straight edge then shares a cell with many more points than a small cube holds.
    """
    thin, wide = resolution, resolution / EDGE_ASPECT
    shapes = (thin, wide, wide), (wide, thin, wide), (wide, wide, thin)
    return [Level(shape, min(table_size, LARGEST_EDGE_TABLE)) for shape in shapes if resolution]


def radiance_field(architecture: Architecture, channels: int) -> Field:
    a = architecture
    resolutions = [a.base_resolution * a.level_scale**level for level in range(a.levels)]
    resolutions += [resolution for _, resolution in REFLECTION_LEVELS[: a.reflection_levels]]
    levels = [Level.cubic(resolution, 2**a.log2_table_size) for resolution in resolutions]
    levels += edge_levels(a.edge_resolution, 2**a.log2_table_size)
    grid = HashGrid(tuple(levels), a.features, a.interpolation, a.normal_offset)
    inputs, outputs = (6, 3 * channels) if a.head == "factored" else (6 + channels, channels)
    sizes = (grid.output_size + 3 + inputs, *[a.width] * a.hidden_layers, outputs)
    return Field("radiance", grid, sizes, a.leak)


def guide_field(architecture: Architecture) -> Field:
    grid = HashGrid(tuple(Level.cubic(cells, 2**13) for cells in (4, 14, 48)), 4, "simplex", 0.75)
    hidden = [architecture.guide_width] * architecture.guide_hidden_layers
    return Field("guide", grid, (grid.output_size + 6, *hidden, LOBES * OUTPUTS_PER_LOBE))


def weight_shapes(architecture: Architecture, channels: int) -> dict[str, tuple[int, ...]]:
    guide = guide_field(architecture).shapes() if architecture.guiding else {}
    gain = {GAIN: (channels,)} if architecture.head == "factored" else {}
    return radiance_field(architecture, channels).shapes() | gain | guide


def initial_weights(architecture: Architecture, channels: int, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    weights = radiance_field(architecture, channels).initial_weights(rng)
    if architecture.head == "factored":
        # Start flat, below the scene's typical radiance, with little of it in the glossy parts.
        last = weights[f"radiance.layer{architecture.hidden_layers}"]
        last *= 0.1
        last[:channels, -1], last[channels:, -1] = -1, -3
        weights[GAIN] = np.zeros(channels, np.float32)
    if architecture.guiding:
        weights |= guide_field(architecture).initial_weights(rng)
        last = weights[f"guide.layer{architecture.guide_hidden_layers}"]
        last *= 0.1
        # One broad lobe towards each corner of a cube.
        corners = [[0, 1, x, y, z] for x in (-0.5, 0.5) for y in (-0.5, 0.5) for z in (-0.5, 0.5)]
        last[:, -1] = np.ravel(corners)
    return weights


@dataclass
class Model:
    """Networks with their weights, and the units that free them from the scene's scale."""

    architecture: Architecture
    weights: Weights
    center: mi.Point3f
    axes: mi.Matrix3f  # of the grid, as rows
    radius: mi.Float
    radiance_unit: mi.Float
    handling: Handling
    caustics: Caustics | None = None
    # Parts of the scene that replayed kernels read, and would not find by way of the scene.
    unlisted: list[Any] = field(default_factory=list)

    def rows(self, parts: Parts) -> Any:
        """Both parts as one array, in units of the scene's typical radiance."""
        scale = dr.select(self.radiance_unit > 0, 1 / self.radiance_unit, 0)
        return array_type("ArrayXf")([*(parts.smooth * scale), *(parts.sharp * scale)])

    def _in_grid(self, query: Query) -> Query:
        """``query`` in the grid's coordinates."""
        return replace(
            query,
            position=contract(self.axes @ (query.position - self.center) / self.radius),
            normal=mi.Vector3f(self.axes @ query.normal),
            direction=mi.Vector3f(self.axes @ query.direction),
        )

    def radiance(self, query: Query, active: mi.Bool, evaluation: Evaluation = "fused") -> Parts:
        """Radiance that the smooth lobes of the surface scatter towards the viewer."""
        channels = len(query.albedo)
        query, field = self._in_grid(query), radiance_field(self.architecture, channels)
        position, cosine = query.position, dr.dot(query.direction, query.normal)
        mirrored = 2 * cosine * query.normal - query.direction
        lookups = [(position, active)] * self.architecture.levels
        for reach, _ in REFLECTION_LEVELS[: self.architecture.reflection_levels]:
            reflected = dr.clip(position + reach * mirrored, -1, 1)
            lookups.append((reflected, active & (query.glossy > 0)))
        lookups += [(position, active)] * (len(field.grid.levels) - len(lookups))

        factored = self.architecture.head == "factored"
        if factored:
            inputs = [x * query.glossy for x in (*mirrored, 1 - cosine, grey(query.albedo), 1)]
        else:
            inputs = [*position, *query.direction, *query.albedo]

        raw = field(self.weights, lookups, query, inputs, active, evaluation)
        colours = [mi.Spectrum(raw[i : i + channels]) for i in range(0, len(raw), channels)]
        if not factored:
            return Parts((colours[0] * self.radiance_unit) & active, mi.Spectrum(0))

        first = dr.opaque(mi.UInt32, 0)  # a literal index makes another kernel once it is frozen
        gain = [dr.gather(mi.Float, self.weights[GAIN].array, first + i) for i in range(channels)]
        unit = self.radiance_unit * dr.exp(mi.Spectrum(gain))
        tinted, coat, sharp = map(activation, colours, (0.02, 0.1, 0.1))
        smooth = query.albedo * tinted + 0.1 * query.glossy * coat
        sharp *= query.albedo + 0.1 * query.glossy
        if not self.architecture.traces_lights():
            sharp *= query.glossy
        return Parts((smooth * unit) & active, (sharp * unit) & active)

    def lookup(self, query: Query, active: mi.Bool) -> Parts:
        """``radiance`` without gradients, as a kernel of its own."""
        return own_kernel(self.radiance, query, active)

    def bounced_caustics(self, query: Query, active: mi.Bool) -> mi.Spectrum:
        """The caustics that a right-hand side finds, which it takes for emission."""
        if self.caustics is None:
            return mi.Spectrum(0)
        return own_kernel(
            partial(self.caustics.radiance, finest=BOUNCED_CAUSTIC_LEVEL), query, active
        )

    def guide(self, query: Query, active: mi.Bool, evaluation: Evaluation = "fused") -> Mixture:
        """Where the light scattered at the surface comes from. It needs ``guiding``."""
        query, field = self._in_grid(query), guide_field(self.architecture)
        lookups = [(query.position, active)] * len(field.grid.levels)
        outputs = field(self.weights, lookups, query, [*(4 * query.position)], active, evaluation)
        return Mixture.from_outputs(outputs)
