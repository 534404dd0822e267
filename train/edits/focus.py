"""The places whose light is out of date, as a squared relative residual in each coarse cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from neural_radiosity.nn.field import Query
from neural_radiosity.train.setup import Setup
from neural_radiosity.transport.fields import GridBounds
from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.points import cast
from neural_radiosity.transport.walks.probes import SAMPLES_PER_PROBE, ResidualProbes

CELLS_ACROSS = 32  # about half of them span the scene, and the others grow with the distance


def _cells_of(bounds: GridBounds, query: Query) -> np.ndarray:
    """The index of each point's cell. This is in NumPy, so that an edit compiles nothing."""
    offset = np.array(list(query.position)) - np.array(list(bounds.center))
    offset = np.nan_to_num(offset / bounds.radius[0])
    cell = np.clip((np.arcsinh(offset) + 2) / 4 * CELLS_ACROSS, 0, CELLS_ACROSS - 1).astype(int)
    return np.ravel_multi_index(tuple(cell), (CELLS_ACROSS,) * 3)


def _cell_means(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    counts = np.bincount(cells, minlength=CELLS_ACROSS**3)
    return np.bincount(cells, values, len(counts)) / np.maximum(counts, 1)


@dataclass
class Focus:
    squares: np.ndarray  # by cell
    cells: np.ndarray  # that each starting ray hits
    found: np.ndarray  # whether it hits anything that the cache serves

    @staticmethod
    def of(
        setup: Setup,
        solution: Solution,
        probes: ResidualProbes,
        change: np.ndarray,
        earlier: Focus | None,
    ) -> Focus:
        """Where the residual of ``probes`` has this ``change``, and what is left of ``earlier``."""
        probed_cells = _cells_of(solution.bounds, probes.query)[::SAMPLES_PER_PROBE]
        squares = _cell_means(probed_cells, np.square(change).mean(axis=0))
        if earlier is not None:
            squares = np.maximum(squares, earlier.squares)
        hits = cast(setup.context, setup.sampler.starts)
        found = np.asarray(np.array(list(hits.weight)).any(axis=0))
        return Focus(squares, _cells_of(solution.bounds, hits.query), found)

    def weights(self) -> np.ndarray:
        """That of each starting ray. Their mean is 1."""
        weights = self.squares[self.cells] * self.found + 1e-9
        return weights / weights.mean()

    def update(self, rays: np.ndarray, squares: np.ndarray) -> None:
        """Take the ``squares`` measured along some starting rays. Other cells keep a little."""
        self.squares = np.maximum(_cell_means(self.cells[rays], squares), self.squares / 16)
