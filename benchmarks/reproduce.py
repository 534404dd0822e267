"""The experiments of Cho and Cho (2024), at a size that fits two cores. Finished runs are kept."""

from __future__ import annotations

import argparse
import dataclasses
import json
from collections.abc import Iterable
from time import perf_counter
from typing import Any
from unittest import mock

import drjit as dr
import numpy as np
from common import (
    Case,
    camera,
    machine,
    open_case,
    parser,
    scene_files,
    table,
    traced_reference,
    trimmed_relmse,
)

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.animation.camera_path import sensor_pose, sway
from neural_radiosity.cli import figures
from neural_radiosity.cli.experiment import Arrays, kept, measured_run
from neural_radiosity.cli.measure import render
from neural_radiosity.nn.networks import Parts
from neural_radiosity.train import RenderingEquation, Trainer, losses
from neural_radiosity.train import equation as sides
from neural_radiosity.train.equation import Estimator, estimate_rhs, evaluate_lhs, radiance_reader
from neural_radiosity.train.metrics import image_errors
from neural_radiosity.transport.scatter import Guide

PAPER_SCENES = ("veach-ajar", "veach-bidir", "staircase2", "living-room", "bedroom")
LOSSES = ("semi-gradient", "full-gradient")
PATH_FRAMES = 4
SPP = 16
# The paper's M. Fewer incident samples would add to the variance that harms its baseline.
BATCH = {"incident_samples": 32, "batch_size": 512}
Run = dict[str, Any]


def rhs_variances(case: Case, trainer: Trainer) -> list[float]:
    """Relative variance of one right-hand-side sample, without and with the trained guide."""
    solution = trainer.cache.solution
    context = trainer.context
    equation = RenderingEquation(case.scene, trainer.settings)
    for seed in range(4):  # the walks need a few steps to spread
        points = equation.sample_points(2**16, seed)
    lhs = Parts.of(evaluate_lhs(solution, points)).total()
    share = trainer.settings.guided_share * points.diffuse_share
    guide = Guide.at(points.si, solution.guide(points.query, points.active), share)
    dr.eval(guide)
    estimator = Estimator(8, 2, attached=False)
    read = radiance_reader(solution, estimator)
    variances = []
    for each in (None, guide):
        rhs = estimate_rhs(context, solution, read, points, estimator, each)
        x, y = (Parts.of(rows).total() for rows in rhs.buffers)
        squared = np.array(losses.l2(x - y, lhs))[np.array(guide.share) > 0]
        variances.append(4 * float(squared.mean()) / 2)
    return variances


def step_times(case: Case) -> list[float]:
    """Median ms per step, in turns: semi-gradient fused, semi-gradient batched, full gradient."""
    trainers = []
    for loss, widest in (
        ("semi-gradient", sides.WIDEST_FUSED),
        ("semi-gradient", 0),
        ("full-gradient", 0),
    ):
        with mock.patch.object(sides, "WIDEST_FUSED", widest):
            trainer = Trainer(case.scene, loss=loss, steps=1000, **BATCH)
            trainers.append(trainer)
            for _ in range(10):  # later steps replay what these record
                trainer.step()
    times = np.zeros((100, len(trainers)))
    for turn, index in np.ndindex(times.shape):
        began = perf_counter()
        trainers[index].step()
        dr.sync_thread()
        times[turn, index] = perf_counter() - began
    return (1000 * np.median(times, axis=0)).tolist()


def errors_along_path(args: argparse.Namespace, case: Case, trainer: Trainer) -> list[float]:
    own = sensor_pose(case.sensor)
    errors = []
    # The default mode would correct both caches, and hide their difference.
    integrator = NeuralRadiosityIntegrator(trainer.cache, mode="lhs")
    for index, pose in enumerate(sway(case.scene, own, PATH_FRAMES + 1)[1:]):
        sensor = camera(dataclasses.replace(pose, fov=own.fov), 16, 9)
        path = args.output / f"{case.name}-view-{index}.npz"
        halves = traced_reference(path, case.scene, sensor)
        errors.append(image_errors(render(case.scene, integrator, 1024, 0, sensor), halves)["mape"])
    return errors


def runs(
    args: argparse.Namespace, case: Case, extra: str = "", checkpoints: int = 1, **settings: Any
) -> list[Run]:
    """One run for each seed. ``extra`` names a further measurement of the trained cache."""
    results = []
    for seed in range(args.seeds):
        seeded = settings | {"seed": seed}
        label = "-".join([case.name, *(f"{name}={value}" for name, value in seeded.items())])

        def make(seeded: dict[str, Any] = seeded, label: str = label) -> Arrays:
            trainer, rows, images = measured_run(
                case.scene, case.sensor, case.halves, BATCH | seeded, checkpoints, SPP, label
            )
            run = {"rows": rows, **rows[-2]}
            if extra == "path":
                run["path"] = errors_along_path(args, case, trainer)
            if extra == "variance":
                run["variance"] = rhs_variances(case, trainer)
            return {"run": np.array(json.dumps(run)), **images}

        recipe = BATCH | seeded | {"extra": extra, "checkpoints": checkpoints}
        stored = kept(args.output / f"{label}.npz", recipe, make)
        last = {"image": stored["lhs"], "relmse": trimmed_relmse(stored["lhs"], case.halves)}
        results.append(json.loads(stored["run"].item()) | last)
    return results


def spread(values: Any) -> str:
    """The mean over seeds, and half of the range."""
    mean = f"{np.mean(values):.3g}"
    return mean if np.size(values) == 1 else f"{mean} ± {np.ptp(values) / 2:.1g}"


def column(results: list[Run], name: str) -> np.ndarray:
    return np.array([run[name] for run in results])


def estimators(args: argparse.Namespace, cases: Iterable[Case]) -> str:
    errors = []
    times = []
    sides = []
    paths = []
    pictures = []
    totals = []
    for case in cases:
        semi, full = pair = [runs(args, case, "path", 5, loss=n, steps=args.steps) for n in LOSSES]
        totals.append([column(each, "relmse") for each in pair])
        cells = [spread(column(each, name)) for name in ("relmse", "brightness") for each in pair]
        errors.append([case.name, *cells])
        fused, batched, slow = step_times(case)
        times.append(
            [
                case.name,
                slow,
                batched,
                fused,
                100 * (1 - batched / slow),
                100 * (1 - fused / batched),
            ]
        )
        # Rows alternate between the sides; the first two are those of the first checkpoint.
        early = [[run["rows"][side]["brightness"] for run in full] for side in (0, 1)]
        sides.append([case.name, *map(spread, early)])
        ratios = column(full, "path") / column(semi, "path")
        paths.append([case.name, spread(ratios.min(axis=1)), spread(ratios.max(axis=1))])
        curves = {name: each[0]["rows"] for name, each in zip(LOSSES, pair, strict=True)}
        figures.convergence_plot(args.output / f"{case.name}-convergence.png", curves)
        panels = [(name, each[0]["image"]) for name, each in zip(LOSSES, pair, strict=True)]
        pictures.append([*panels, ("reference", case.halves.mean(axis=0))])
    figures.picture_grid(args.output / "pictures.png", pictures)
    names = ("relMSE", "brightness")
    semi_mean, full_mean = np.mean(totals, axis=0)
    return "\n".join([
        f"Full over semi-gradient, mean relMSE: {spread(full_mean / semi_mean)}\n",
        table(["scene", *(f"{a} {b}" for b in names for a in ("semi", "full"))], errors),
        table(["scene", "full (ms)", "semi", "semi, fused", "detach (%)", "fusing (%)"], times),
        table(["scene", "early LHS brightness", "early RHS brightness"], sides),
        table(["scene", "full over semi MAPE, lowest frame", "highest frame"], paths),
    ])  # fmt: skip


def ablations(args: argparse.Namespace, case: Case) -> str:
    def error(**settings: Any) -> str:
        return spread(column(runs(args, case, steps=args.steps // 2, **settings), "relmse"))

    weights = [[w, error(loss="weighted-dual-buffer", weight=w)] for w in (0.0, 0.1, 0.5, 1.0)]
    norms = [[n, *(error(loss=loss, norm=n) for loss in LOSSES)] for n in ("rmse", "huber", "mae")]
    title = f"{case.name}, {args.steps // 2} steps\n"
    tables = table(["w", "relMSE"], weights), table(["norm", "semi relMSE", "full relMSE"], norms)
    return "\n".join([title, *tables])


def guiding(args: argparse.Namespace, cases: Iterable[Case]) -> str:
    rows = []
    for case in cases:
        steps = args.steps // 2
        guided = runs(args, case, "variance", steps=steps)
        plain = runs(args, case, steps=steps, guiding=False)
        # Equal time without compilation: as many more steps as the unguided ones are faster.
        speed = column(guided, "step_seconds").mean() / column(plain, "step_seconds").mean()
        longer = runs(args, case, steps=round(steps * speed), guiding=False)
        before, after = column(guided, "variance").T
        errors = [spread(column(each, "relmse")) for each in (guided, plain, longer)]
        rows.append([case.name, spread(before / after), *errors, float(speed)])
    header = ["scene", "variance divided by", "guided relMSE", "unguided, equal steps"]
    return table([*header, "unguided, equal time", "step time, guided over unguided"], rows)


def main() -> None:
    options = parser(__doc__, "paper")
    options.add_argument("--steps", type=int, default=600, help="of the main comparison")
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args()
    files = scene_files(args)
    names = args.only or [name for name in PAPER_SCENES if name in files] or list(files)

    def cases(count: int) -> Any:
        # One scene at a time: Dr.Jit compiles the materials of every scene that is alive.
        return (open_case(args, name, files[name]) for name in names[:count])

    parts = [
        estimators(args, cases(len(names))),
        ablations(args, *cases(1)),
        guiding(args, cases(2)),
    ]
    text = "\n".join([machine() + "\n", *parts])
    (args.output / "report.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
