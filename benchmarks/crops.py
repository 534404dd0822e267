"""Crops of a 1280x720 frame beside ``path``'s.

The pictures are the result. The errors overstate ours where the reference is noisy.
"""

from __future__ import annotations

import argparse

import matplotlib.pyplot as plt
import numpy as np
from common import Case, camera, open_case, parser, scene_files, table, traced_reference, trained

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.animation.camera_path import sensor_pose
from neural_radiosity.cli.measure import render
from neural_radiosity.train.metrics import image_errors

WIDTH = 1280
HEIGHT = 720
SIDE = 80
CROPS = 3


def displayed(image: np.ndarray) -> np.ndarray:
    image = np.maximum(image, 0)
    return (image / (1 + image)) ** (1 / 2.2)


def busiest_tiles(image: np.ndarray) -> list[tuple[int, int]]:
    """The corner of the tile with the most edges, in each vertical strip of the frame."""
    coarse = displayed(image).reshape(HEIGHT // 4, 4, WIDTH // 4, -1).mean(axis=(1, 3))
    edges = np.sqrt(np.hypot(*np.gradient(coarse)))
    tiles = edges.reshape(HEIGHT // SIDE, SIDE // 4, WIDTH // SIDE, -1).sum(axis=(1, 3))
    corners = []
    for columns in np.array_split(np.arange(WIDTH // SIDE), CROPS):
        row, column = divmod(int(tiles[:, columns].argmax()), len(columns))
        corners.append((int(columns[column]) * SIDE, row * SIDE))
    return corners


def compare(args: argparse.Namespace, case: Case) -> list[float]:
    """Write the frame, and its crops above the references; return each crop's error."""
    pose = sensor_pose(case.sensor)
    integrator = NeuralRadiosityIntegrator(trained(args, case.name, case.path, args.time))
    frame = render(case.scene, integrator, 64, sensor=camera(pose, WIDTH, HEIGHT))
    plt.imsave(args.output / f"{case.name}-frame.png", displayed(frame))
    pairs = []
    errors = []
    for x, y in busiest_tiles(frame):
        window = {"crop_offset_x": x, "crop_offset_y": y, "crop_width": SIDE, "crop_height": SIDE}
        sensor = camera(pose, WIDTH, HEIGHT, sample_border=True, **window)
        file = args.output / f"{case.name}-crop-{x}-{y}.npz"
        halves = traced_reference(file, case.scene, sensor, args.reference_spp)
        ours = frame[y : y + SIDE, x : x + SIDE]
        pairs.append(np.vstack([ours, halves.mean(axis=0)]))
        errors.append(image_errors(ours, halves)["relmse"])
    sheet = displayed(np.hstack(pairs)).repeat(4, axis=0).repeat(4, axis=1)
    plt.imsave(args.output / f"{case.name}-crops.png", sheet)
    return errors


def main() -> None:
    options = parser(__doc__, "speed")
    options.add_argument("--time", type=float, default=60, help="the cache's training time")
    options.add_argument("--reference-spp", type=int, default=2048)
    args = options.parse_args()
    cases = (open_case(args, name, path) for name, path in scene_files(args).items())
    rows = ([case.name, *compare(args, case)] for case in cases)
    print(table(["scene", "left crop relMSE", "middle", "right"], rows))


if __name__ == "__main__":
    main()
