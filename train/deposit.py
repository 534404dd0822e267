"""Adds photons up in cells that are as small as their number allows."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.nn.caustics import (
    FINEST_LEVEL,
    Caustics,
    Cells,
    cell_key,
    key_parts,
    sidedness,
)
from neural_radiosity.nn.table import Table

from .photons import Landings

PHOTONS_PER_CELL = 48  # the fewest, in the bright parts of a neighbourhood
CENSUS_LEVEL = 2
# Surfaces that lean less than this get photons on both sides, so that curved ones have no seam.
BOTH_SIDES = 0.25
NEIGHBOURS = cell_key(0, 0, *np.indices((3, 3, 3), np.int64).reshape(3, -1)) - cell_key(
    0, 0, 1, 1, 1
)


def deposit(cells: Cells, levels: Table, sums: Table, landings: Landings) -> None:
    """Add to ``sums``, at the level that ``levels`` gives for each coarsest cell."""
    point, in_reach = cells.coordinates(landings.position)
    lit, lean = in_reach & (dr.max(landings.light) > 0), sidedness(landings.facing)
    for side, active in ((lean > 0, lit), (lean <= 0, lit & (dr.abs(lean) < BOTH_SIDES))):
        level = mi.UInt32(levels.find(Cells.key(side, 0, point), active)[0].w)
        key = Cells.key(side, level, point * mi.Float(1 << level))
        sums.add(key, mi.Vector4f(*landings.light, 0), active)


def _parents(keys: np.ndarray, steps: np.ndarray | int = 1) -> np.ndarray:
    side, level, *point = key_parts(keys)
    return cell_key(side, level - steps, *(axis >> steps for axis in point))


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unique, index = np.unique(keys, return_inverse=True)
    return unique, np.stack(
        [np.bincount(index, column, len(unique)) for column in values.T], axis=1
    )


def _spread(keys: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coarsest cells and their neighbours, each with the highest level around it."""
    unique, index = np.unique((keys[:, None] + NEIGHBOURS).ravel(), return_inverse=True)
    highest = np.zeros(len(unique))
    np.maximum.at(highest, index, np.repeat(levels, len(NEIGHBOURS)))
    return unique, highest


def _level_table(keys: np.ndarray, levels: np.ndarray) -> Table:
    return Table.of(keys, np.outer(levels, (0, 0, 0, 1)))


def pyramid(sums: Table) -> list[tuple[np.ndarray, np.ndarray]]:
    """The keys and values of each level, with all that was deposited there or finer."""
    keys, values = sums.entries()
    levels = key_parts(keys)[1]
    layers: list[tuple[np.ndarray, np.ndarray]] = []
    finer = keys[:0], values[:0]
    for level in range(FINEST_LEVEL, -1, -1):
        own = levels == level
        finer = _summed(np.r_[keys[own], _parents(finer[0])], np.r_[values[own], finer[1]])
        layers.insert(0, finer)
    return layers


class Census:
    """How densely the photons of a few passes lie around each coarsest cell."""

    def __init__(self, cells: Cells, passes: list[Landings]) -> None:
        keys = []
        for landings in passes:
            point, in_reach = cells.coordinates(landings.position)
            key = Cells.key(sidedness(landings.facing) > 0, CENSUS_LEVEL, point * 2**CENSUS_LEVEL)
            keys.append(np.array(key & (in_reach & (dr.max(landings.light) > 0)), np.int64))
        fine, counts = np.unique(np.concatenate(keys), return_counts=True)
        fine, counts = fine[fine > 0], counts[fine > 0]
        self.keys, moments = _summed(_parents(fine, CENSUS_LEVEL), np.c_[counts, counts**2])
        # As a photon sees it, so that a narrow focus counts for more than the darkness around it.
        clustered = (moments[:, 1] / moments[:, 0] - 1) * 4**CENSUS_LEVEL
        self.per_pass = np.maximum(clustered, moments[:, 0]) / len(passes)

    def levels(self, passes: int) -> tuple[np.ndarray, np.ndarray]:
        """The level to read in each coarsest cell, after so many passes."""
        halvings = np.log2(self.per_pass * passes / PHOTONS_PER_CELL) // 2
        # The dark side of an edge needs small cells too, or the bright side would blur into it.
        return _spread(self.keys, np.clip(halvings, 0, FINEST_LEVEL))

    def deposit_levels(self, passes: int) -> Table:
        """A lookup reaches into the neighbouring cells, so those must be as fine."""
        return _level_table(*_spread(*self.levels(passes)))

    def caustics(self, cells: Cells, sums: Table, passes: int, photons: int) -> Caustics:
        layers = pyramid(sums)
        lit, known = layers[0][0], self.levels(passes)
        coarse, levels = _spread(lit, np.zeros(len(lit)))
        kept = layers[: int(known[1].max(initial=0)) + 1]
        keys = np.concatenate([keys for keys, _ in kept] + [coarse, known[0]])
        light = np.vstack([values / passes for _, values in kept])
        marks = np.outer(np.r_[levels, known[1]], (0, 0, 0, 1))
        return Caustics(cells, Table.of(keys, np.r_[light, marks]), dr.opaque(mi.Float, photons))
