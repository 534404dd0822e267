"""What the viewer does, without a browser: it trains, follows edits and draws, by turns."""

from __future__ import annotations

import threading
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.base.images import as_bytes, rgb
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.options import Options
from neural_radiosity.renderer import render_view
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train.setup import Setup
from neural_radiosity.train.trainer import Trainer

from . import controls
from .baseline import Baseline
from .camera import Camera
from .exports import Exports
from .screen import Job, Screen

# While the camera moves, training takes no more than this share of the time.
MOVING_TRAINING_SHARE = 0.25


class Abandoned(Exception):
    """The frame that is being drawn is no longer wanted."""


def _trainer(snapshot: SceneSnapshot, file: Path | None, budget: dict[str, Any]) -> Trainer:
    if file is None or not file.exists():
        return Trainer(snapshot, **budget)
    cache = RadianceCache.load(file)
    cache.check(snapshot)
    if cache.training.get("interrupted"):
        return Trainer.resume(snapshot, file, **budget)
    return Trainer(Setup.finished(snapshot, cache))


class Session:
    """Only ``later`` and ``Screen.view`` may be used from other threads."""

    def __init__(
        self,
        scene: mi.Scene,
        home: mi.Sensor | None,
        file: Path | None,
        folder: Path,
        options: Options,
    ) -> None:
        snapshot = SceneSnapshot(scene)
        budget = {name: value for name, value in options.budget().items() if value is not None}
        self.scene, self.file, self.trainer = scene, file, _trainer(snapshot, file, budget)
        solution, self.hide_emitters = self.trainer.cache.solution, options.hide_emitters
        self.camera = Camera(scene, home, solution.bounds)
        self.baseline = Baseline(solution.features.media, options.hide_emitters)
        self.lamps, self.materials = controls.lamps_and_materials(snapshot.graph)
        self.exports = Exports(folder)
        self.screens: list[Screen] = []
        self.mode, self.exposure, self.compares, self.paused = options.mode, 0.0, False, False
        self.edited, self.saved_steps = False, self.trainer.steps
        self.message = ""
        self.version = 0  # of the light
        self.next_step = 0.0
        self.wake = threading.Event()
        self.requests: dict[object, Callable[[], object]] = {}

    @property
    def is_training(self) -> bool:
        return not (self.paused or self.trainer.done)

    def later(self, request: Callable[[], object], kind: object = None) -> None:
        """Do this at the next ``tick``, in place of any waiting request of the same ``kind``."""
        self.requests[kind or object()] = request
        self.wake.set()

    def tick(self) -> bool:
        """Do a little work. Returns false if there was none."""
        self.wake.clear()
        worked = bool(self.requests)
        for kind in list(self.requests):
            try:
                self.requests.pop(kind)()
            except (NeuralRadiosityError, OSError) as error:
                self.message = str(error)
        # Drafts come first, and then the window that is least refined.
        now, training = perf_counter(), self.is_training
        jobs = [(job, s) for s in self.screens if (job := s.next_job(now, self.version, training))]
        moving = any(screen.is_moving(now) for screen in self.screens)
        for job, screen in jobs:
            if job.stage == 0 or not moving:
                self._draw(screen, job)
                worked = True
        if training and (not moving or perf_counter() >= self.next_step):
            self._train()
            worked = True
        return worked

    def _train(self) -> None:
        began = perf_counter()
        self.trainer.step()
        self.version += 1
        self.next_step = began + (perf_counter() - began) / MOVING_TRAINING_SHARE
        if self.trainer.done:
            self.trainer.verify()
            self.keep_training()

    def _draw(self, screen: Screen, job: Job) -> None:
        def before_pass() -> None:
            if job.stage and (self.wake.is_set() or screen.view != job.view):
                raise Abandoned

        began, sensor = perf_counter(), self.camera.aimed(job.view, job.size)
        try:
            with dr.suspend_grad():
                light = self.trainer.context, self.trainer.cache.solution
                options = Options(mode=self.mode, hide_emitters=self.hide_emitters)
                render_view(*light, sensor, options, 0, job.spp, before_pass=before_pass)
                image = rgb(sensor.film().develop())
                if self.compares:
                    self.baseline.draw(self.scene, sensor, job.spp, before_pass)
                    half = job.size[0] // 2
                    image[:, half:], image[:, half] = rgb(sensor.film().develop())[:, half:], 0
        except Abandoned:
            return
        screen.show(as_bytes(image * 2**self.exposure), job.stage > 0)
        screen.finish(job, image, self.version, began, perf_counter())

    def redraw(self, **changes: Any) -> None:
        """Set ``mode`` or ``compares``, or just start all pictures again."""
        vars(self).update(changes)
        for screen in self.screens:
            screen.shown = None

    def expose(self, stops: float) -> None:
        self.exposure = float(np.clip(np.nan_to_num(stops), -30, 30))
        for screen in self.screens:
            screen.show(as_bytes(screen.image * 2**self.exposure), True)

    def edit(self, control: controls.Lamp | controls.Material, value: Any) -> None:
        self.keep_training()  # while it is still that of the scene file
        self.edited = True
        control.set(value)
        self.trainer.follow(self.scene, steps=0)
        self.redraw()

    def keep_training(self) -> bool:
        """Save to the cache file, if one was named and there is something new for it."""
        if self.file is None or self.edited or self.trainer.steps == self.saved_steps:
            return False
        self.trainer.save(self.file)
        self.saved_steps = self.trainer.steps
        return True

    def save_cache(self) -> None:
        """An edited scene's light gets a file of its own, as the scene file would refuse it."""
        if self.file is None or self.edited:
            self.trainer.save(path := self.exports.fresh("cache", ".npz"))
        else:
            self.keep_training()
            path = self.file
        self.message = f"Saved {path}"

    def save_picture(self, screen: Screen) -> None:
        self.message = f"Saved {self.exports.add_picture(screen.image, self.exposure)}"

    def add_keyframe(self, screen: Screen) -> None:
        path = self.exports.add_keyframe(self.camera.keyframe(screen.view))
        self.message = f"Keyframe {len(self.exports.keyframes)} is in {path}"
