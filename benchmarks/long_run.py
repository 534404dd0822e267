"""Step time and memory over 20,000 steps, beside a fixed task that shows the machine's drift."""

import resource
from time import perf_counter

import mitsuba as mi
import numpy as np
from common import gigabytes, table

from neural_radiosity.cli.measure import path_tracer, render
from neural_radiosity.scenes.loading import load_scene
from neural_radiosity.train import Trainer
from neural_radiosity.train.settings import LONG_RUN, Settings

STEPS = 20_000
ROUND = 100
PARTS = 5

mi.set_variant("llvm_ad_rgb")
scene = load_scene("door-gap", {"resx": "160", "resy": "90"})
path = path_tracer(scene.sensors()[0])
# So many steps would select the larger network; this keeps the one that a minute gets.
trainer = Trainer(scene, steps=STEPS, **{name: getattr(Settings(), name) for name in LONG_RUN})
rounds = []
while not trainer.done:
    began = perf_counter()
    for _ in range(ROUND):
        trainer.step()
    stepped = perf_counter()
    render(scene, path, 8)
    step = (stepped - began) / ROUND
    frame = perf_counter() - stepped
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rounds.append([1000 * step, step / frame, gigabytes(peak)])

rows = [
    [STEPS * (index + 1) // PARTS, *np.median(part, axis=0).tolist()]
    for index, part in enumerate(np.array_split(rounds, PARTS))
]
print(table(["up to step", "ms per step", "over a path frame's time", "peak GB"], rows))
