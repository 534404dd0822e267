"""What the viewer does, without a browser: it trains, follows edits and draws, by turns."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError, NeuralRadiosityWarning, warn
from neural_radiosity.base.images import LINEAR, ToneMap, as_bytes, rgb
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.film.adaptive import Effort
from neural_radiosity.options import Options
from neural_radiosity.renderer import render_view
from neural_radiosity.scenes.graph import read_graph
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train.opening import open_cache
from neural_radiosity.train.run import save_or_keep
from neural_radiosity.train.trainer import Trainer

from .baseline import Baseline
from .camera import Camera
from .controls import Control, Controls
from .exports import Exports
from .screen import FIT_TO_SAVE, Job, Screen

# While the camera moves, training takes no more than this share of the time.
MOVING_TRAINING_SHARE = 0.25


class Abandoned(Exception):
    """The frame that is being drawn is no longer wanted."""


class Session:
    """Only ``later`` and ``Screen.view`` may be used from other threads."""

    def __init__(
        self,
        scene: mi.Scene,
        home: mi.Sensor | None,
        file: Path | None,
        folder: Path,
        options: Options,
        tone_map: ToneMap = LINEAR,
    ) -> None:
        self.scene = scene
        self.file = file
        self.message = ""
        self.budget = options.budget()
        self.controls = Controls(read_graph(scene))
        self.exports = Exports(folder)
        cache = RadianceCache.load(file) if file and file.exists() else None
        self.controls.apply(cache.training["edits"] if cache else {})
        self.file_edits = self.controls.edits()  # those of the scene that ``file`` belongs to
        with self.noting_warnings():
            self.trainer = self._open(cache)
        solution = self.trainer.cache.solution
        self.options = options
        self.camera = Camera(scene, home, solution.bounds, solution.features.media)
        self.baseline = Baseline(solution.features.media, options)
        self.screens: list[Screen] = []
        self.mode = options.mode
        self.tone_map = tone_map
        self.compares = False
        self.paused = False
        self.unsaved = False  # whether there were steps since ``file`` was written
        self.is_finished_on_file = cache is not None and not cache.training["interrupted"]
        self.exported: tuple[Path, dict[str, Any]] | None = None  # the latest cache, with its edits
        self.version = 0  # of the light
        self.next_step = 0.0
        self.announce: Callable[[], None] = lambda: None  # shows ``message`` at once
        self.wake = threading.Event()
        self.requests: dict[object, Callable[[], object]] = {}

    def _open(self, cache: RadianceCache | None) -> Trainer:
        snapshot = SceneSnapshot(self.scene)
        if cache is not None:
            cache.check(snapshot)
            if self.budget and not cache.training["interrupted"]:
                warn(
                    f"The training of {cache.name} is finished, so the budget applies only to "
                    "'Train more'."
                )
        return open_cache(snapshot, cache, budget=self.budget)

    @contextlib.contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Our warnings become the page's ``message``, and are still shown as usual."""
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *details: Any) -> None:
            if issubclass(category, NeuralRadiosityWarning):
                self.message = str(message)
            show(message, category, *details)

        warnings.showwarning = note  # type: ignore[assignment]
        try:
            yield
        finally:
            warnings.showwarning = show

    @property
    def is_training(self) -> bool:
        return not (self.paused or self.trainer.done)

    def later(self, request: Callable[[], object], kind: object = None) -> None:
        """Do this at the next ``tick``, in place of any waiting request of the same ``kind``."""
        self.requests[kind or object()] = request
        self.wake.set()

    def tick(self) -> bool:
        """Do a little work. Returns false if there was none."""
        with self.noting_warnings():
            return self._work()

    def _work(self) -> bool:
        self.wake.clear()
        worked = bool(self.requests)
        for kind in list(self.requests):
            try:
                self.requests.pop(kind)()
            except (NeuralRadiosityError, OSError) as error:
                self.message = str(error)
        if worked:
            self.announce()  # before a frame that may take long
        # Drafts come first, and then the window that is least refined.
        now = perf_counter()
        training = self.is_training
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
        self.version = self.version + 1
        self.unsaved = True
        self.next_step = began + (perf_counter() - began) / MOVING_TRAINING_SHARE
        if self.trainer.done:
            self.trainer.verify()
            self._keep_training_or_say()

    def train_more(self) -> None:
        """Spend the budget again, starting from the present cache."""
        self.trainer.train_again(**self.budget)
        self.message = ""

    def _draw(self, screen: Screen, job: Job, to_the_end: bool = False) -> None:
        def before_pass() -> None:
            if job.stage and not to_the_end and (self.wake.is_set() or screen.view != job.view):
                raise Abandoned

        began = perf_counter()
        sensor = self.camera.aimed(job.view, job.size)
        try:
            with dr.suspend_grad():
                context = self.trainer.context
                solution = self.trainer.cache.solution
                options = replace(self.options, mode=self.mode)
                render_view(
                    context, solution, sensor, options, 0, Effort(job.spp), before_pass=before_pass
                )
                image = rgb(sensor.film().develop())
                if self.compares:
                    self.baseline.draw(self.scene, sensor, job.spp, before_pass)
                    half = job.size[0] // 2
                    image[:, half:] = rgb(sensor.film().develop())[:, half:]
                    image[:, half] = 0
        except Abandoned:
            return
        screen.show(as_bytes(self.tone_map(image)), job.stage > 0)
        screen.finish(job, image, self.version, began, perf_counter())

    def set_mode(self, mode: str) -> None:
        self.mode = mode
        self.redraw()

    def set_compares(self, compares: bool) -> None:
        self.compares = compares
        self.redraw()

    def redraw(self) -> None:
        """Start all pictures again."""
        for screen in self.screens:
            screen.shown = None

    def set_tone_map(self, stops: float, filmic: bool) -> None:
        self.tone_map = ToneMap(float(np.clip(np.nan_to_num(stops), -60, 60)), bool(filmic))
        for screen in self.screens:
            screen.show(as_bytes(self.tone_map(screen.image)), True)

    @property
    def edited(self) -> bool:
        return self.controls.edits() != self.file_edits

    def edit(self, control: Control, value: Any) -> None:
        self._keep_training_or_say()  # while it is still that of the file's scene
        control.set(value)
        self.trainer.follow(self.scene, steps=0)
        self.redraw()

    def _save(self, path: Path) -> None:
        self.trainer.cache.training["edits"] = self.controls.edits()
        save_or_keep(self.trainer, path)

    def keep_training(self) -> bool:
        """Save to the cache file, if one was named and there is something new for it."""
        if self.file is None or self.edited or not self.unsaved:
            return False
        # Midway through further training, the weights are worse than those of the finished file.
        if self.is_finished_on_file and not self.trainer.done:
            return False
        self.is_finished_on_file = self.trainer.done
        self.unsaved = False  # if that fails, a spare file holds the run
        self._save(self.file)
        return True

    def _keep_training_or_say(self) -> None:
        try:
            self.keep_training()
        except NeuralRadiosityError as error:
            warn(str(error))

    def save_cache(self) -> None:
        """An edited scene's light gets a file of its own, which also holds the edits."""
        would_lose = self.is_finished_on_file and not self.trainer.done
        if self.file is None or self.edited or would_lose:
            path = self.exports.fresh("cache", ".npz")
            self.exported = (path, self.controls.edits())
        else:
            path = self.file
        self._save(path)
        self.message = f"Saved {path}"

    def cache_for_command(self) -> Path | None:
        """The file that holds the scene as it is shown; failing that, the one that was opened."""
        if self.exported is not None and self.exported[1] == self.controls.edits():
            return self.exported[0]
        return self.file

    def save_picture(self, screen: Screen) -> None:
        shown = screen.shown
        if shown is None or shown.view != screen.view or shown.stage < FIT_TO_SAVE:
            self.message = "Rendering the picture to save"
            self.announce()
            self._draw(screen, screen.job(FIT_TO_SAVE), to_the_end=True)
        self.message = f"Saved {self.exports.add_picture(screen.image, self.tone_map)}"

    def add_keyframe(self, screen: Screen) -> None:
        self._set_keyframes([*self.exports.keyframes, self.camera.keyframe(screen.view)])

    def remove_keyframe(self) -> None:
        if self.exports.keyframes:
            self._set_keyframes(self.exports.keyframes[:-1])

    def _set_keyframes(self, keyframes: list[dict[str, list[float]]]) -> None:
        self.message = f"{self.exports.set_keyframes(keyframes)} has {len(keyframes)} keyframe(s)"
