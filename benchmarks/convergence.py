"""Error against samples per pixel in small pictures, from a cache that has hardly been trained."""

from __future__ import annotations

import warnings

import numpy as np
from common import machine, open_case, parser, race, scene_files, table

from neural_radiosity import NeuralRadiosityIntegrator, NeuralRadiosityWarning
from neural_radiosity.train import Trainer
from neural_radiosity.train.metrics import image_errors

COUNTS = (16, 64, 256, 1024)


def main() -> None:
    options = parser(__doc__, "speed")
    options.add_argument("--steps", type=int, default=60, help="of training")
    args = options.parse_args()
    rows = []
    warnings.simplefilter("ignore", NeuralRadiosityWarning)  # the cache is meant to be poor
    for name, path in scene_files(args).items():
        case = open_case(args, name, path)
        ours = NeuralRadiosityIntegrator(Trainer(case.scene, steps=args.steps).run(progress=False))
        results = race(case.scene, {str(n): (ours, case.sensor, n) for n in COUNTS}, rounds=2)
        errors = [
            float(np.mean([image_errors(image, case.halves)["relmse"] for image in images]))
            for images, _ in results.values()
        ]
        times = [seconds for _, seconds in results.values()]
        worst = float(np.divide(errors[1:], errors[:-1]).max())
        rows.append([name, *errors, worst, times[-1] / times[1]])
    header = ["scene", *(f"{n} spp" for n in COUNTS), "worst ratio", "time, 1024 over 64"]
    print(machine() + "\n\n" + table(header, rows))


if __name__ == "__main__":
    main()
