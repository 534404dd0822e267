"""Decides which frame one window gets next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .camera import View

DRAFT_SECONDS = 0.028  # per frame while the camera moves, which sets its number of pixels
# of a draft, and of any frame (4K)
FEWEST_PIXELS = 2**11
MOST_PIXELS = 2**23
REST_SECONDS = 0.2  # without a move, before refining starts
# At rest: the share of the window's width, and the samples per pixel.
REFINEMENTS = ((0.5, 4), (1.0, 4), (1.0, 16), (1.0, 64))
# of those
WHILE_TRAINING = 2
FIT_TO_SAVE = 3
TRAINING_PER_FRAME = 4.0  # at rest, as a multiple of a frame's time


@dataclass(frozen=True)
class Job:
    view: View
    size: tuple[int, int]
    spp: int
    stage: int  # 0 for a draft, and else the number of its refinement


class Screen:
    """``view`` may be set from any thread."""

    def __init__(self, view: View, show: Callable[[np.ndarray, bool], None]) -> None:
        self.view = view
        self.show = show
        self.shown: Job | None = None
        self.image = np.zeros((1, 1, 3), np.float32)
        self.draft_pixels = 2.0**15
        self.version = -1  # of the light that it shows
        self.moved_at = self.refresh_at = 0.0

    def is_moving(self, now: float) -> bool:
        return (
            self.shown is None or self.shown.view != self.view or now < self.moved_at + REST_SECONDS
        )

    def job(self, stage: int) -> Job:
        view = self.view
        share, spp = REFINEMENTS[stage - 1] if stage else (1.0, 2)
        most = MOST_PIXELS if stage else self.draft_pixels
        share = min(share, (most / (view.size[0] * view.size[1])) ** 0.5)
        width, height = (max(8, round(share * side)) for side in view.size)
        return Job(view, (width, height), spp, stage)

    def next_job(self, now: float, version: int, training: bool) -> Job | None:
        if self.shown is None or self.shown.view != self.view:
            return self.job(0)
        stage = self.shown.stage
        if self.is_moving(now):
            return None
        if stage < (WHILE_TRAINING if training else len(REFINEMENTS)):
            return self.job(stage + 1)
        if version != self.version and (now >= self.refresh_at or not training):
            return self.job(WHILE_TRAINING)
        return None

    def state(self, version: int) -> str:
        if self.shown is None or self.shown.view != self.view or not self.shown.stage:
            return "draft"
        done = self.shown.stage == len(REFINEMENTS) and version == self.version
        width, height = self.shown.size
        return f"{'done' if done else 'refining'}: {width}x{height}, {self.shown.spp} spp"

    def finish(self, job: Job, image: np.ndarray, version: int, began: float, now: float) -> None:
        self.shown = job
        self.image = image
        self.version = version
        self.refresh_at = now + TRAINING_PER_FRAME * (now - began)
        if job.stage == 0:
            pixels = job.size[0] * job.size[1] * np.clip(DRAFT_SECONDS / (now - began), 0.7, 1.3)
            self.draft_pixels = max(FEWEST_PIXELS, pixels)
            self.moved_at = now
