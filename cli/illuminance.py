"""Measure illuminance at points or on a grid, as a table and a false-colour plan."""

from __future__ import annotations

import argparse
from pathlib import Path

import mitsuba as mi
import numpy as np

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base.arrays import columns
from neural_radiosity.base.files import replacing, require_writable
from neural_radiosity.cache.radiance_cache import load_for_rendering
from neural_radiosity.film.frame import MOST_SPP
from neural_radiosity.transport.fields import GridBounds

from . import arguments, figures
from .sensor_files import read_sensors

EFFICACY = 179.0  # lumens per watt, as in Radiance
LUMINANCE = (0.212671, 0.715160, 0.072169)  # of linear sRGB
# along the longer side of a grid, by default; and in any grid
CELLS = 48
MOST_POINTS = 10**6
COLUMNS = "x,y,z,dx,dy,dz,irradiance_r,irradiance_g,irradiance_b,lux"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    parser.add_argument("--cache", required=True, help="a trained cache")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("illuminance.csv"), metavar="CSV",
        help="the table (default: %(default)s); the plan is a .png beside it",
    )  # fmt: skip
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--points", type=Path, metavar="FILE", help="lines of x y z dx dy dz, or CSV"
    )
    where.add_argument(
        "--height", type=arguments.finite, help="of a grid: its coordinate along the up axis"
    )
    parser.add_argument("--up", choices=tuple("xyz"), default="y", help="the up axis (default: y)")
    parser.add_argument(
        "--spacing", type=arguments.positive, help=f"of the grid (default: {CELLS} cells across)"
    )
    parser.add_argument(
        "--region", type=arguments.numbers(4), metavar="A0,B0,A1,B1",
        help="two corners of the grid, on the other axes (default: all that has a floor below it)",
    )  # fmt: skip
    parser.add_argument(
        "--efficacy", type=arguments.positive, default=EFFICACY,
        help="lumens per watt (default: %(default)g; use 1 if lamps are given in cd/m²)",
    )  # fmt: skip
    parser.add_argument(
        "--samples",
        type=arguments.integer_from(1, MOST_SPP),
        default=4096,
        help="per point (default: %(default)s)",
    )
    parser.add_argument("--seed", type=arguments.integer_from(0), default=0, help="of the samples")
    arguments.add_mitsuba_arguments(parser)


def _lattice(
    low: np.ndarray, high: np.ndarray, spacing: float, height: float, axis: int
) -> np.ndarray:
    """The centres of square cells that fill a rectangle."""
    counts = np.maximum(np.rint((high - low) / spacing), 1)
    if counts.prod() > MOST_POINTS:
        raise NeuralRadiosityError(
            f"The grid would have {counts.prod():.3g} points. Raise --spacing."
        )
    lines = (
        m + spacing * (np.arange(n) - (n - 1) / 2)
        for m, n in zip((low + high) / 2, counts, strict=True)
    )
    return np.insert(np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2), axis, height, axis=1)


def _above_a_floor(scene: mi.Scene, points: np.ndarray, axis: int) -> np.ndarray:
    up = mi.Vector3f(np.eye(3)[axis].tolist())
    start = mi.Point3f(columns(points)) + 1e-4 * float(np.ptp(points, axis=0).max()) * up
    return points[np.array(scene.ray_test(mi.Ray3f(start, -up)))]


def grid(args: argparse.Namespace, scene: mi.Scene, bounds: GridBounds) -> tuple[np.ndarray, float]:
    """The points of a grid, and their spacing."""
    axis = "xyz".index(args.up)
    if args.region is not None:
        low, high = np.sort(np.reshape(args.region, (2, 2)), axis=0)
    else:
        reach = bounds.radius[0] * np.abs(np.reshape(bounds.axes, (3, 3))).sum(axis=0)
        low, high = (np.delete(np.ravel(bounds.center) + sign * reach, axis) for sign in (-1, 1))
        step = (high - low).max() / 512
        floor = _above_a_floor(scene, _lattice(low, high, step, args.height, axis), axis)
        if not len(floor):
            raise NeuralRadiosityError(
                f"Nothing lies below {args.up} = {args.height:g}. Check --height and --up, "
                "or give --region."
            )
        plan = np.delete(floor, axis, axis=1)
        low = plan.min(axis=0) - step / 2
        high = plan.max(axis=0) + step / 2
    spacing = args.spacing or (high - low).max() / CELLS or 1.0
    points = _lattice(low, high, spacing, args.height, axis)
    return points if args.region else _above_a_floor(scene, points, axis), spacing


def run(args: argparse.Namespace) -> None:
    axis = "xyz".index(args.up)
    plan = args.output.with_suffix(".png")
    if args.output.suffix.lower() != ".csv":
        raise NeuralRadiosityError(
            f"Cannot write '{args.output}' as a table. End the name in .csv."
        )
    for path in (args.output, plan):
        require_writable(path)
    if args.points is not None:
        if args.spacing or args.region:
            raise NeuralRadiosityError(
                "--spacing and --region belong to a grid. Use --height with them."
            )
        if args.points.resolve() == args.output.resolve():
            raise NeuralRadiosityError(
                f"The table would replace '{args.points}'. Give -o another name."
            )
        points, normals = read_sensors(args.points, np.eye(3)[axis])
        spacing = None
    scene = arguments.open_scene(args)
    cache = load_for_rendering(args.cache)
    light = cache.bind(scene)
    if args.points is None:
        points, spacing = grid(args, scene, cache.solution.bounds)
        normals = np.tile(np.eye(3)[axis], (len(points), 1))

    irradiance = np.array(light.irradiance(points, normals, args.samples, args.seed)).T
    lux = args.efficacy * irradiance @ LUMINANCE
    with replacing(args.output) as draft:
        np.savetxt(
            draft,
            np.c_[points, normals, irradiance, lux],
            ["%.9g"] * 6 + ["%.6g"] * 4,
            ",",
            header=COLUMNS,
            comments="",
        )
    figures.illuminance_plan(plan, points, lux, axis, spacing, f"lux, at {args.efficacy:g} lm/W")
    print(f"{len(lux)} points: {lux.min():.4g} to {lux.max():.4g} lux, mean {lux.mean():.4g}.")
    print(f"Wrote {args.output} and {plan}.")
