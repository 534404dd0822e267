"""Finds, trains or updates the light that an integrator needs for a scene."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import drjit as dr
import mitsuba as mi

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import require_writable
from neural_radiosity.cache.radiance_cache import RadianceCache, doubts, warn_if_untrustworthy
from neural_radiosity.scenes.media import require_supported_sensor, warn_about_media
from neural_radiosity.scenes.snapshot import DigestCache, SceneSnapshot
from neural_radiosity.train.opening import open_cache, open_for
from neural_radiosity.train.settings import DEFAULT_TIME
from neural_radiosity.train.trainer import Trainer
from neural_radiosity.train.untrained import empty_solution
from neural_radiosity.transport.context import SceneContext
from neural_radiosity.transport.solution import Solution

from .budget import Budget
from .gradients.attachment import bypasses_cache
from .options import Options

REMEMBERED = 4  # scenes, or states of a scene, whose caches an integrator keeps


@dataclass(frozen=True)
class Request:
    """What a render asks for."""

    sensor: mi.Sensor | None
    samples: int  # in all; 0 if they are not to count towards the budget
    can_use_cache: bool


@dataclass(frozen=True)
class Light:
    """What a render gets. The context holds the scene only while it is provided."""

    snapshot: SceneSnapshot
    context: SceneContext
    solution: Solution


class CacheProvider:
    """A cache that was trained here follows the scene. One that was given does so only if asked."""

    def __init__(self, options: Options) -> None:
        source = options.cache
        self.options = options
        self.given = source if isinstance(source, RadianceCache) else None
        self.path = None if isinstance(source, RadianceCache | None) else Path(source).absolute()
        self.cache: RadianceCache | None = None  # of the latest render
        self.digests: DigestCache | None = None  # of its scene
        self.behind = False  # whether it has yet to catch up with that scene
        self.empty: Solution | None = None  # stands in while there is no cache
        self.context = SceneContext(None)
        self.finished: list[RadianceCache] = []
        self.trainer: Trainer | None = None
        self.budget = Budget()
        self.is_edited = False  # whether the scene has changed since the first render
        self.failed = False  # whether the cache was too poor for the latest view
        self.given_up: list[mi.Sensor] = []  # the views that have had the longest training

    def plan_training_for(self, sensor: mi.Sensor) -> bool:
        """Train again at the next request, with this view, if the budget is ours to choose."""
        if self.cache is None or not self._owns_budget(self.cache) or sensor in self.given_up:
            return False
        if Budget.after_failure(_seconds_of_steps(self.cache)) >= DEFAULT_TIME:
            self.given_up.append(sensor)
        self.failed = True
        return True

    @contextlib.contextmanager
    def provide(self, scene: mi.Scene, request: Request) -> Iterator[Light]:
        """The light of the scene as it is."""
        try:
            with dr.suspend_grad():
                snapshot = SceneSnapshot(scene, self.digests)
                if request.sensor is not None:
                    require_supported_sensor(snapshot.graph, request.sensor)
                solution = self._solution(snapshot, request)
                self._serve(snapshot, solution)
                yield Light(snapshot, self.context, solution)
        finally:
            self.context.detach()

    def _serve(self, snapshot: SceneSnapshot, solution: Solution) -> None:
        self.context.represent(solution.representation)
        self.context.update(snapshot)

    def _solution(self, snapshot: SceneSnapshot, request: Request) -> Solution:
        earlier = None if self.digests is None else self.digests.state
        is_new = not snapshot.state.same_as(earlier)
        if is_new:
            warn_about_media(snapshot.graph)
            self.is_edited = earlier is not None
            self.budget.start_again()
            if earlier is not None and not snapshot.state.same_objects(earlier):
                self.budget = Budget()
                self.empty = None
        if self.given is None and self.trainer is None and self.path and self.path.exists():
            self.given = self._load(self.path, snapshot)

        chooses_budget = self.given is None and not self.options.budget()
        if chooses_budget and (self.cache is None or (is_new and self._must_pay_again(snapshot))):
            self.cache = None
            if is_new or self.empty is None:
                self.empty = empty_solution(snapshot, _sensors(snapshot, request), self.empty)
            self._count(snapshot, self.empty, request)
            if not self._needs_cache(self.empty, request):
                self.digests = snapshot.digests
                return self.empty
            self.cache = self._find(snapshot, request)
            if self._owns_budget(self.cache):
                self.cache = self._trustworthy(snapshot, self.cache, request)
        else:
            if is_new or self.behind or self.cache is None:
                self.cache = self._find(snapshot, request)
            if self._owns_budget(self.cache) and request.can_use_cache:
                self.cache = self._long_enough(snapshot, self.cache, request)
        self.digests = snapshot.digests
        return self.cache.solution

    def _must_pay_again(self, snapshot: SceneSnapshot) -> bool:
        """Whether an edit is followed only if that pays for one render, as a first training must.

        That is so in an easy scene, and in a loop whose gradient has no use for the cache.
        """
        return self.budget.is_easy or bypasses_cache(snapshot.graph, self.options)

    def _count(self, snapshot: SceneSnapshot, solution: Solution, request: Request) -> None:
        sensors = _sensors(snapshot, request)
        if request.samples and request.can_use_cache and sensors:
            self._serve(snapshot, solution)
            sensor = request.sensor or sensors[0]
            self.budget.add_render(self.context, sensor, self.options.max_depth, request.samples)

    def _needs_cache(self, empty: Solution, request: Request) -> bool:
        if self.path is not None or self.options.mode in ("lhs", "rhs"):
            return True
        # Only photons find the caustics of small lamps.
        has_caustics = self.options.mode == "auto" and empty.features.small_lamp_area > 0
        return request.can_use_cache and (has_caustics or self.budget.pays)

    def _owns_budget(self, cache: RadianceCache) -> bool:
        """Only a cache whose budget was chosen here is replaced, and never one passed in."""
        is_ours = cache.training["budget_chosen"] and not self.options.budget()
        return is_ours and not isinstance(self.options.cache, RadianceCache)

    def _trustworthy(
        self, snapshot: SceneSnapshot, cache: RadianceCache, request: Request
    ) -> RadianceCache:
        """``cache``, trained for longer and longer until it passes its validation."""
        seconds = _seconds_of_steps(cache)
        while doubts(cache) and seconds < DEFAULT_TIME:
            seconds = Budget.after_failure(seconds)
            cache = self._train_again(snapshot, cache, request, seconds)
        warn_if_untrustworthy(cache)
        return cache

    def _long_enough(
        self, snapshot: SceneSnapshot, cache: RadianceCache, request: Request
    ) -> RadianceCache:
        """``cache``, or a new one if it has failed a view or the renders have outgrown it."""
        trained = _seconds_of_steps(cache)
        if self.failed:
            self.failed = False
            return self._train_again(snapshot, cache, request, Budget.after_failure(trained))
        if cache.training["good"]:
            return cache
        self._count(snapshot, cache.solution, request)
        if self.budget.outgrows(trained):
            return self._train_again(snapshot, cache, request, self.budget.seconds)
        return cache

    def _train_again(
        self, snapshot: SceneSnapshot, cache: RadianceCache, request: Request, seconds: float
    ) -> RadianceCache:
        trainer = open_for(snapshot, seconds, cache, _sensors(snapshot, request))
        trainer.run()
        # Only now, so that a stopped run leaves the finished file as it was.
        if self.path is not None and not self.is_edited:
            try:
                trainer.save(self.path)
            except NeuralRadiosityError as error:
                warn(f"The longer training is kept in memory only. {error}")
        self.trainer = trainer
        self.context = trainer.context
        self.finished = []
        if self.given is not None:
            self.given = trainer.cache
        return self._find(snapshot, request)

    def _find(self, snapshot: SceneSnapshot, request: Request) -> RadianceCache:
        if self.given is not None and not self.options.follow:
            self.given.check(snapshot)
            return self.given

        self.behind = False
        for cache in reversed(self.finished):
            if not cache._differences(snapshot):
                return cache
        trainer = self.trainer
        if trainer is None or not trainer._has_scene_of(snapshot):
            trainer = self.trainer = self._open(snapshot, request)
        self._follow(trainer, snapshot)
        # A copy, since a cache that a render has used must not change.
        cache = replace(trainer.cache, training=dict(trainer.cache.training))
        if not self.behind:
            self.finished = [*self.finished, cache][-REMEMBERED:]
        return cache

    def _load(self, path: Path, snapshot: SceneSnapshot) -> RadianceCache:
        """The cache in ``path``. If its training was interrupted, that is finished first."""
        cache = RadianceCache.load(path)
        if cache.training["interrupted"] and not cache._differences(snapshot):
            try:
                require_writable(path)
                trainer = open_cache(snapshot, cache, budget=self.options.budget())
            except NeuralRadiosityError as error:
                warn(f"The unfinished cache is used as it is. {error}")
            else:
                return trainer.run(path)
        warn_if_untrustworthy(cache)
        return cache

    def _open(self, snapshot: SceneSnapshot, request: Request) -> Trainer:
        """A trainer for a scene that has none, after its first run."""
        sensors = _sensors(snapshot, request)
        budget = self.options.budget()
        earlier = None if self.trainer is None else self.trainer.cache
        if earlier is None and self.given is not None:
            return open_cache(snapshot, self.given, sensors)
        if budget or self.options.mode in ("lhs", "rhs"):  # which show the cache as it is
            trainer = Trainer(snapshot, start_from=earlier, sensors=sensors, **budget)
        else:
            if earlier is not None:
                self._count(snapshot, empty_solution(snapshot, sensors), request)
            trainer = open_for(snapshot, self.budget.seconds, earlier, sensors)
        # The file belongs to the first scene, and not to a later one.
        trainer.run(self.path if earlier is None else None)
        return trainer

    def _follow(self, trainer: Trainer, snapshot: SceneSnapshot) -> None:
        options = self.options
        self.context = trainer.context
        caught_up = trainer.follow(snapshot, steps=options.follow_steps, time=options.follow_time)
        self.behind = not caught_up
        if caught_up and not trainer.done:  # the scene was dark, and has had no training yet
            trainer.run()
        if trainer.far_behind:
            warn(
                "The cache is still far behind an edit of the scene, so the picture shows some of "
                "the old light. Each render catches up further; raise 'follow_steps' or "
                "'follow_time' to get there sooner."
            )


def _sensors(snapshot: SceneSnapshot, request: Request) -> list[mi.Sensor]:
    sensors = list(snapshot.scene.sensors())
    if request.sensor is not None and request.sensor not in sensors:
        sensors.append(request.sensor)
    return sensors


def _seconds_of_steps(cache: RadianceCache) -> float:
    return cache.training["seconds"] - cache.training["setup_seconds"]
