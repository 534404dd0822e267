"""Ends a run early once its cache is good."""

from __future__ import annotations

import numpy as np

from neural_radiosity.transport.solution import Solution
from neural_radiosity.transport.walks.probes import MEASURED_POINTS, squared_residuals

from .setup import Setup

GOOD_RESIDUAL = 0.04  # relative RMS; a frame's own noise then hides what is left
FIRST_CHECK = 200  # the step of the first measurement; the interval then doubles
BATCHES = 4  # of probes in a measurement


def largest_residual(setup: Setup, solution: Solution) -> float:
    """The relative RMS residual, two standard errors high, so that noise never looks good."""
    batches = np.arange(BATCHES * MEASURED_POINTS).reshape(BATCHES, -1)
    squares = np.concatenate(
        [
            squared_residuals(setup.context, solution, setup.sampler.starts, rays, seed)
            for seed, rays in enumerate(batches)
        ]
    )
    standard_error = squares.std() / len(squares) ** 0.5
    return float(np.sqrt(max(0.0, squares.mean()) + 2 * standard_error))


def shorten_if_good(setup: Setup, solution: Solution) -> None:
    """Give a good cache only as long again as it has had, to let the learning rate decay."""
    record = setup.record
    doublings = np.log2(record.steps / FIRST_CHECK)
    if doublings < 0 or not doublings.is_integer() or record.entries["good"]:
        return
    # The residual does not show the blur of caustics, which more photons go on lessening.
    if solution.photon_map is None and largest_residual(setup, solution) < GOOD_RESIDUAL:
        record.entries["good"] = True
        spent_on_steps = record.seconds - record.entries["setup_seconds"]
        record.end_at(min(record.time, record.seconds + spent_on_steps))
