"""Views that training had no hint of, against denoised ``path`` at equal frame time."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np
from common import (
    FRAME_SIZE,
    camera,
    geometric_mean,
    machine,
    parser,
    race,
    scene_files,
    table,
    trained,
)
from denoiser import DenoisedPath
from speed import best_samplers, score

from neural_radiosity import NeuralRadiosityIntegrator, RadianceCache
from neural_radiosity.animation.camera_path import look_at
from neural_radiosity.base.images import for_display
from neural_radiosity.cli.measure import path_tracer
from neural_radiosity.scenes.loading import load_scene
from neural_radiosity.train.metrics import EPSILON

FOV = 60
PAN = 8  # pixels between two frames of the test for flicker


def flicker(render: Any) -> float:
    """The median relative change of a surface point, as the picture pans by whole pixels."""
    a, b = (render(offset).mean(axis=-1) for offset in (0, PAN))
    a = a[:, PAN:]
    b = b[:, :-PAN]
    return float(np.median(np.abs(a - b) / np.sqrt(a * b + EPSILON)))


def measure(args: argparse.Namespace, name: str, path: Path, file: Path) -> dict[str, Any]:
    reference = np.load(file)
    scene = load_scene(path)
    pose = look_at(*np.reshape(reference["view"], (2, 3)), (0, 1, 0), FOV)
    ours = NeuralRadiosityIntegrator(RadianceCache.load(trained(args, name, path, args.time)))
    plain = camera(pose, *FRAME_SIZE, "box")
    sampler = best_samplers(scene, pose)[-1]
    runners = {"path": (path_tracer(plain), plain, 2), str(args.spp[0]): (ours, plain, args.spp[0])}
    results = race(scene, runners, rounds=2)
    results |= race(scene, {str(spp): (ours, plain, spp) for spp in args.spp[1:]}, rounds=1)
    baseline = DenoisedPath(plain, camera(pose, *FRAME_SIZE, "box", sampler))
    row: dict[str, Any] = {"view": file.stem}
    for spp in args.spp:
        (image, *_), seconds = results[str(spp)]
        row[f"{spp} spp"] = score(image, reference)[0]
        row[f"{spp}: seconds"] = seconds
        row[f"{spp}: spp of path"] = 2 * seconds / results["path"][1]
        plt.imsave(args.output / f"{file.stem}-{spp}.png", for_display(image))
        if spp >= 64:  # in less time, the denoiser's guides and filter leave none for samples
            theirs, _ = baseline.render_for(scene, seconds)
            row[f"{spp}: denoised"] = score(theirs, reference)[0]
            row[f"{spp}: ratio"] = row[f"{spp} spp"] / row[f"{spp}: denoised"]
            plt.imsave(args.output / f"{file.stem}-{spp}-denoised.png", for_display(theirs))

    def window(offset: int, sampler: str = "independent") -> mi.Sensor:
        crop = {"crop_offset_x": 480 + offset, "crop_offset_y": 270}
        return camera(pose, *FRAME_SIZE, "box", sampler, crop_width=320, crop_height=180, **crop)

    samples = max(4, round(row["64: spp of path"])) if 64 in args.spp else 16
    row["flicker"] = flicker(lambda x: np.array(ours.render(scene, window(x), 0, 64)))
    row["flicker, denoised"] = flicker(
        lambda x: DenoisedPath(window(x), window(x)).render(scene, samples)
    )
    return row


def plot(rows: list[dict[str, Any]], counts: list[int], path: Path) -> None:
    figure, axes = plt.subplots(1, len(rows), figsize=(2.4 * len(rows), 2.7), squeeze=False)
    for row, axis in zip(rows, axes[0], strict=True):
        for key, label in (("{} spp", "neural_radiosity"), ("{}: denoised", "path, denoised")):
            known = [spp for spp in counts if key.format(spp) in row]
            seconds = [row[f"{spp}: seconds"] for spp in known]
            axis.loglog(seconds, [row[key.format(spp)] for spp in known], "o-", label=label)
        axis.set_title(row["view"], fontsize=10)
        axis.set_xlabel("frame time (s)")
        axis.tick_params(which="both", labelsize=7)
        axis.tick_params(axis="x", which="minor", labelbottom=False)
    axes[0, 0].set_ylabel("RelMSE")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper center", ncols=2)
    figure.tight_layout(rect=(0, 0, 1, 0.9))
    figure.savefig(path, dpi=100)


def main() -> None:
    options = parser(__doc__, "speed")  # its caches serve both benchmarks
    options.add_argument("--time", type=float, default=60, help="of training")
    options.add_argument("--spp", type=int, nargs="+", default=[16, 64, 256])
    args = options.parse_args()
    rows = []
    mi.set_variant(args.variant)
    for name, path in scene_files(args).items():
        folder = (args.references or path.parents[2] / "references") / "views"
        for file in sorted(folder.glob(f"{name}_*.npz")):
            rows.append(measure(args, name, path, file))
            print(rows[-1], flush=True)
    if not rows:
        raise SystemExit("No scene has a reference 'views/NAME_VIEW.npz'. See docs/results.md.")
    plot(rows, args.spp, args.output / "views.png")
    means = {key: geometric_mean(row[key] for row in rows) for key in list(rows[0])[1:]}
    rows.append({"view": "geometric mean"} | means)
    report = machine() + "\n\n" + table(list(rows[0]), (list(row.values()) for row in rows))
    (args.output / "views.md").write_text(report)
    print(report)


if __name__ == "__main__":
    main()
