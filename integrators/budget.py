"""Chooses how long to train, from what is asked for and from a pilot run of Mitsuba's ``path``."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter

import drjit as dr
import mitsuba as mi
import numpy as np

from neural_radiosity.base.arrays import columns, grey, lanes, take
from neural_radiosity.train.settings import DEFAULT_TIME
from neural_radiosity.transport.context import SceneContext

from .film.adaptive import EXHAUSTIVE, QUICK, THOROUGH

PILOT_PIXELS = 2048
PILOT_SAMPLES = 16  # in each
PILOT_INTERVAL = 2.0  # seconds of path tracing that are asked for before a pilot is run again
# Where one sample of ``path`` has this relative variance, training gets as long as ``path`` would
# take, and elsewhere in proportion to the square. A furnished room has 2 to 6, and an object under
# a sky about 1.
HARD_VARIANCE = 2.8
# Training pays for its set-up once the seconds of ``path``, times that variance, add up to this.
BREAK_EVEN = 1.0
LEAST_TIME = 3.0  # seconds of steps, after the set-up
LONGER = 3.0  # a cache is trained again once the renders are worth this many times its training


@dataclass(frozen=True)
class Pilot:
    """What path tracing a view costs, and how noisy it is."""

    seconds_per_sample: float
    variance: float  # of one sample, relative to its pixel

    @staticmethod
    def run(context: SceneContext, sensor: mi.Sensor, max_depth: int) -> Pilot:
        kind = "volpath" if context.features.media else "path"
        integrator = mi.load_dict({"type": kind, "max_depth": max_depth})
        sampler = mi.load_dict({"type": "independent"})
        count = PILOT_PIXELS * PILOT_SAMPLES
        pixels = mi.Point2f(columns(np.random.default_rng(0).random((PILOT_PIXELS, 2))))
        positions = take(pixels, lanes(count) // PILOT_SAMPLES)

        def trace() -> mi.Float:
            sampler.seed(0, count)
            ray, _ = sensor.sample_ray_differential(0.0, 0.5, positions, sampler.next_2d())
            dr.make_opaque(ray)
            radiance, *_ = integrator.sample(context.scene, sampler, ray, sensor.get_medium(), True)
            return grey(radiance) + dr.zeros(mi.Float, count)

        np.array(trace())  # compiles
        # Recording a room's materials takes longer than these paths do, and is not timed.
        recorded = trace()
        began = perf_counter()
        values = np.array(recorded, np.float64)
        seconds = perf_counter() - began
        samples = np.nan_to_num(values, posinf=0).reshape(PILOT_PIXELS, PILOT_SAMPLES)

        means = samples.mean(axis=1)
        # Errors in places that are far darker than the picture count for little.
        scale = means**2 + (0.1 * means.mean()) ** 2 + 1e-60
        return Pilot(seconds / count, float(np.mean(samples.var(axis=1, ddof=1) / scale)))


class Budget:
    """Adds up what the renders of a scene are worth in training."""

    def __init__(self) -> None:
        self.pilot: Pilot | None = None
        self.since_pilot = 0.0  # these two are seconds that ``path`` would have taken
        self.path_seconds = 0.0
        self.noise = 0.0  # those seconds, times the variance
        self.worth = 0.0  # in seconds of training

    def add_render(
        self, context: SceneContext, sensor: mi.Sensor, max_depth: int, samples: int
    ) -> None:
        """Count a render with so many ``samples`` in all."""
        if self.pilot is not None:
            self.since_pilot += samples * self.pilot.seconds_per_sample
        if self.pilot is None or self.since_pilot > PILOT_INTERVAL:
            self.pilot = Pilot.run(context, sensor, max_depth)
            self.since_pilot = 0.0
        seconds = samples * self.pilot.seconds_per_sample
        self.path_seconds += seconds
        self.noise += seconds * self.pilot.variance
        self.worth += seconds * (self.pilot.variance / HARD_VARIANCE) ** 2

    def start_again(self) -> None:
        """After an edit, the earlier renders say nothing about what a cache of the scene saves."""
        self.path_seconds = 0.0
        self.noise = 0.0
        self.worth = 0.0

    @property
    def pays(self) -> bool:
        return self.noise > BREAK_EVEN

    @property
    def seconds(self) -> float:
        """Those for the steps of a training."""
        most = max(DEFAULT_TIME, self.path_seconds / 2)
        return min(max(self.worth, LEAST_TIME), most)

    def outgrows(self, trained_seconds: float) -> bool:
        return self.seconds >= LONGER * max(trained_seconds, LEAST_TIME)

    @staticmethod
    def after_failure(trained_seconds: float) -> float:
        """The seconds for another training, where one of ``trained_seconds`` was not enough."""
        longer = LONGER * max(trained_seconds, LEAST_TIME)
        return max(trained_seconds, min(longer, DEFAULT_TIME))

    @property
    def is_easy(self) -> bool:
        """Whether a cache soon is good enough, so that the frame's samples limit the error."""
        return self.pilot is not None and self.pilot.variance < HARD_VARIANCE / 2

    def tolerance(self, is_kept: bool) -> float:
        """That of a frame. Unless its cache ``is_kept`` for many, it takes as long as training."""
        if self.is_easy:
            return EXHAUSTIVE
        return QUICK if is_kept or self.pilot is None else THOROUGH
