"""Adds photons up in cells that are as small as their number allows."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import own_copy

from .hash_table import HashTable
from .photon_map import (
    COUNTED_BOUNCES,
    FINEST_LEVEL,
    Cells,
    PhotonMap,
    cell_key,
    key_parts,
    side_of,
)
from .tracer import PHOTONS_PER_PASS, PhotonHits
from .volume import VolumeSums

PHOTONS_PER_CELL = 48  # cells are no smaller than would hold this many, where it is brightest
COUNTING_LEVEL = 2  # at which the first photons are counted: fine enough to see a focus
LEVEL_COLUMN = (0, 0, 0, 1)  # where a coarsest cell holds the level to read
# Where |side_of(normal)| is below this, a photon goes into the cells of both sides. Otherwise a
# curved surface would have a seam where the sign changes.
BOTH_SIDES = 0.25
_BLOCK = cell_key(0, 0, *np.indices((3, 3, 3), np.int64).reshape(3, -1))  # 3 x 3 x 3 cells
NEIGHBOURS = _BLOCK - _BLOCK[13]  # what the keys of a cell's neighbours add to its own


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


def pyramid(sums: HashTable) -> list[tuple[np.ndarray, np.ndarray]]:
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


def _shares_within(passes: list[PhotonHits]) -> mi.Float:
    """Of the light of ``passes``, the share that took at most 0, 1, 2, ... bounces."""
    light = np.zeros(COUNTED_BOUNCES) + 1e-30
    for hits in passes:
        bounces = np.minimum(np.array(hits.bounces), COUNTED_BOUNCES - 1)
        light += np.bincount(bounces, hits.strength(), COUNTED_BOUNCES)
    return own_copy(np.cumsum(light) / light.sum())


class DensityEstimate:
    """How densely the photons of a few passes lie around each coarsest cell."""

    def __init__(self, cells: Cells, passes: list[PhotonHits]) -> None:
        self.cells = cells
        keys = []
        for hits in passes:
            point, in_reach = cells.coordinates(hits.position)
            key = Cells.key(side_of(hits.normal) > 0, COUNTING_LEVEL, point * 2**COUNTING_LEVEL)
            keys.append(np.array(key & (in_reach & (dr.max(hits.light) > 0)), np.int64))
        self.shares_within = _shares_within(passes)
        fine, counts = np.unique(np.concatenate(keys), return_counts=True)
        counts = counts[fine > 0]
        fine = fine[fine > 0]
        self.keys, moments = _summed(_parents(fine, COUNTING_LEVEL), np.c_[counts, counts**2])
        # The mean over photons, not over cells, so that a narrow focus is not averaged away.
        clustered = (moments[:, 1] / moments[:, 0] - 1) * 4**COUNTING_LEVEL
        self.per_pass = np.maximum(clustered, moments[:, 0]) / len(passes)

    def levels(self, passes: int) -> tuple[np.ndarray, np.ndarray]:
        """The level to read in each coarsest cell, after so many passes."""
        halvings = np.log2(self.per_pass * passes / PHOTONS_PER_CELL) // 2
        # The dark side of an edge needs small cells too, or the bright side would blur into it.
        return _spread(self.keys, np.clip(halvings, 0, FINEST_LEVEL))


class PhotonSums:
    """The photons of up to ``planned`` passes, summed in the cells that so many will fill."""

    def __init__(self, density: DensityEstimate, planned: int) -> None:
        self.density = density
        self.planned = planned
        self.passes = 0
        # A lookup reaches into the neighbouring cells, so those must be as fine.
        keys, levels = _spread(*density.levels(planned))
        self.levels = HashTable.of(keys, np.outer(levels, LEVEL_COLUMN))
        self.sums = HashTable.of(np.zeros(0), np.zeros((0, 4)))

    def add(self, hits: PhotonHits) -> None:
        self.sums = self.sums.with_room(2 * dr.width(hits))
        self.passes = self.passes + 1
        point, in_reach = self.density.cells.coordinates(hits.position)
        lit = in_reach & (dr.max(hits.light) > 0)
        lean = side_of(hits.normal)
        for side, active in ((lean > 0, lit), (lean <= 0, lit & (dr.abs(lean) < BOTH_SIDES))):
            level = mi.UInt32(self.levels.find(Cells.key(side, 0, point), active)[0].w)
            key = Cells.key(side, level, point * mi.Float(1 << level))
            self.sums.add(key, mi.Vector4f(*hits.light, 0), active)
        dr.eval(self.sums)

    def photon_map(self, volume: VolumeSums | None) -> PhotonMap:
        """With the same passes in ``volume``, if the scene has media."""
        layers = pyramid(self.sums)
        lit = layers[0][0]
        known = self.density.levels(self.passes)
        coarse, levels = _spread(lit, np.zeros(len(lit)))
        kept = layers[: int(known[1].max(initial=0)) + 1]
        keys = np.concatenate([keys for keys, _ in kept] + [coarse, known[0]])
        light = np.vstack([values / self.passes for _, values in kept])
        values = np.r_[light, np.outer(np.r_[levels, known[1]], LEVEL_COLUMN)]
        volume_scale = None
        if volume is not None:
            volume_keys, volume_values = volume.table.entries()
            keys = np.r_[keys, volume_keys]
            values = np.r_[values, volume_values / self.passes]
            volume_scale = dr.opaque(mi.Float, 2**volume.level)
        return PhotonMap(
            cells=self.density.cells,
            table=HashTable.of(keys, values),
            photons=dr.opaque(mi.Float, self.passes * PHOTONS_PER_PASS),
            shares_within=self.density.shares_within,
            volume_scale=volume_scale,
        )
