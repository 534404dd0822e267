"""Measure illuminance at points or on a grid, as a table and a false-colour plan."""

from __future__ import annotations

import argparse
from pathlib import Path

import mitsuba as mi
import numpy as np

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base.files import replacing, require_writable
from neural_radiosity.cache.queries import SceneLight
from neural_radiosity.cache.radiance_cache import RadianceCache
from neural_radiosity.film.frame import MOST_SPP
from neural_radiosity.scenes.loading import instantiate, parse_scene
from neural_radiosity.scenes.photometry import Unit, lux_unit, put_under_overcast_sky
from neural_radiosity.scenes.snapshot import SceneSnapshot
from neural_radiosity.train.untrained import empty_solution
from neural_radiosity.transport.fields import GridBounds

from . import arguments, figures
from .grids import CELLS, WorkPlane
from .sensor_files import read_sensors

LUMINANCE = (0.212671, 0.715160, 0.072169)  # of linear sRGB
COLUMNS = "x,y,z,dx,dy,dz,irradiance_r,irradiance_g,irradiance_b"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    light = parser.add_mutually_exclusive_group(required=True)
    light.add_argument("--cache", help="a trained cache")
    light.add_argument(
        "--daylight-factor", action="store_true",
        help="measure that, in per cent, with the CIE overcast sky in place of all emitters",
    )  # fmt: skip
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
        help="two corners of the grid, on the other axes (default: around all rooms)",
    )  # fmt: skip
    parser.add_argument(
        "--efficacy", type=arguments.positive,
        help="lux for a luminance of 1 (default: by the emitters; 1 if they are given in cd/m²)",
    )  # fmt: skip
    parser.add_argument(
        "--samples",
        type=arguments.integer_from(1, MOST_SPP),
        help="per point (default: until its standard error is 2%%)",
    )
    parser.add_argument("--seed", type=arguments.integer_from(0), default=0, help="of the samples")
    arguments.add_mitsuba_arguments(parser)


def _open(args: argparse.Namespace, up: int) -> tuple[mi.Scene, SceneLight, GridBounds, Unit]:
    """The scene, its light, the bounds of its cache, and the unit of a reading."""
    scene = arguments.open_scene(args)
    description = parse_scene(args.scene, dict(args.defines))
    if args.daylight_factor:
        put_under_overcast_sky(description, up)
        scene = instantiate(description, args.scene)
        snapshot = SceneSnapshot(scene)
        solution = empty_solution(snapshot, scene.sensors())
        return scene, SceneLight._of(snapshot, solution), solution.bounds, Unit(100, "per cent")
    unit = Unit.of_efficacy(args.efficacy) if args.efficacy else lux_unit(description)
    cache = RadianceCache.load(args.cache)
    return scene, cache.bind(scene), cache.solution.bounds, unit


def _summary(values: np.ndarray, errors: np.ndarray, indoors: np.ndarray, unit: Unit) -> str:
    """Of the points that are indoors, if there are any."""
    title = f"{len(values)} points"
    if indoors.any():
        title = f"{indoors.sum()} indoor points of {len(values)}"
        values = values[indoors]
        errors = errors[indoors]
    largest = np.max(errors / (values + 1e-30))
    return (
        f"{title}: {values.min():.4g} to {values.max():.4g}, mean {values.mean():.4g} "
        f"({unit.name}). The largest standard error is {largest:.1%}."
    )


def run(args: argparse.Namespace) -> None:
    axis = "xyz".index(args.up)
    plan = args.output.with_suffix(".png")
    if args.output.suffix.lower() != ".csv":
        raise NeuralRadiosityError(
            f"Cannot write '{args.output}' as a table. End the name in .csv."
        )
    for path in (args.output, plan):
        require_writable(path)
    if args.daylight_factor and args.efficacy:
        raise NeuralRadiosityError("A daylight factor is a ratio. Leave out --efficacy.")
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
    scene, light, bounds, unit = _open(args, axis)
    if args.points is None:
        plane = WorkPlane(scene, axis, args.height)
        points, spacing = plane.grid(bounds, args.region, args.spacing)
        normals = np.tile(np.eye(3)[axis], (len(points), 1))
        indoors = plane.is_indoors(points)
    else:
        indoors = np.zeros(len(points), bool)

    colours, noise = light.irradiance_with_error(points, normals, args.samples, args.seed)
    irradiance = np.array(colours).T
    values = unit.factor * irradiance @ LUMINANCE
    errors = unit.factor * np.array(noise)
    table = np.c_[points, normals, irradiance, values, errors]
    header = f"{COLUMNS},{'daylight_factor' if args.daylight_factor else 'lux'},standard_error"
    formats = ["%.9g"] * 6 + ["%.6g"] * 5
    with replacing(args.output) as draft:
        np.savetxt(draft, table, formats, ",", header=header, comments="")
    figures.illuminance_plan(plan, points, values, axis, spacing, unit.name)
    print(_summary(values, errors, indoors, unit))
    print(f"Wrote {args.output} and {plan}.")
