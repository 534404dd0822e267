"""Irradiance against closed forms, and on a desk-height grid against ``path`` at equal time."""

from __future__ import annotations

import argparse
from time import perf_counter
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from common import geometric_mean, machine, parser, scene_files, table, trained

from neural_radiosity import RadianceCache
from neural_radiosity.cli.grids import WorkPlane
from neural_radiosity.cli.illuminance import LUMINANCE
from neural_radiosity.scenes.loading import load_scene
from neural_radiosity.train import Trainer
from neural_radiosity.transport.bounce import power_heuristic

UP = (0, 1, 0)
DESK_HEIGHT = 0.8
SPACING = 0.35
SAMPLES = 1024
REFERENCE_PASSES = 24


def closed_forms(seconds: float) -> list[list[Any]]:
    """The kinds of test in CIE 171:2006, sections 5.2, 5.3 and 5.8, in a room 4 m across."""
    x, z = (each.ravel() for each in np.meshgrid(*[np.arange(-15, 16, 2) / 8] * 2))
    lamp = {"type": "point", "intensity": 1.0}
    transform = mi.ScalarTransform4f()
    direct = 2 * (4 + x**2 + z**2) ** -1.5

    def on_floor(albedo: float, lamp: dict[str, Any]) -> np.ndarray:
        paint = {"type": "twosided", "paint": {"type": "diffuse", "reflectance": albedo}}
        walls = {"type": "cube", "to_world": transform.scale(2), "bsdf": paint}
        scene = mi.load_dict({"type": "scene", "walls": walls, "lamp": lamp})
        light = Trainer(scene, time=seconds).run(progress=False).bind(scene)
        return np.array(light.irradiance(np.c_[x, 0 * x - 2, z], UP).x)

    def corner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        terms = (p / np.hypot(1, p) * np.arctan(q / np.hypot(1, p)) for p, q in ((a, b), (b, a)))
        return sum(terms) / 2

    panel = {"type": "rectangle", "emitter": {"type": "area", "radiance": 1.0}}
    panel["to_world"] = transform.translate([0, 1, 0]).rotate([1, 0, 0], 90).scale(0.5)
    panel["bsdf"] = {"type": "diffuse", "reflectance": 0.0}
    exact = sum(i * j * corner((x + i / 2) / 3, (z + j / 2) / 3) for i in (-1, 1) for j in (-1, 1))
    rows = [
        ["point source, worst point", np.abs(on_floor(0, lamp) / direct - 1).max()],
        ["area source, worst point", np.abs(on_floor(0, panel) / exact - 1).max()],
    ]
    for albedo in (0.2, 0.5, 0.8, 0.95):
        indirect = np.mean(on_floor(albedo, lamp) - direct)
        rows.append([f"cube, albedo {albedo}", indirect / (np.pi / 24 * albedo / (1 - albedo)) - 1])
    return [[name, f"{error:+.2%}"] for name, error in rows]


def path_traced(
    scene: mi.Scene, points: np.ndarray, count: int, kind: str, seed: int
) -> np.ndarray:
    """An emitter sample at the point and a cosine ray into ``path``, combined by MIS."""
    sampler = mi.load_dict({"type": kind, "sample_count": count})
    path = mi.load_dict({"type": "path", "max_depth": 128})
    sampler.set_samples_per_wavefront(count)
    sampler.seed(dr.opaque(mi.UInt32, seed * (2**27 + 1) % 2**32), len(points) * count)
    start = dr.zeros(mi.Interaction3f)
    start.p = dr.repeat(mi.Point3f(np.float32(points.T)), count)
    start.n = mi.Normal3f(UP)
    chosen, light = scene.sample_emitter_direction(start, sampler.next_2d(), False)
    ray = start.spawn_ray(
        mi.Frame3f(start.n).to_world(mi.warp.square_to_cosine_hemisphere(sampler.next_2d()))
    )
    cosine = dr.maximum(chosen.d.y, 0)
    si = scene.ray_intersect(ray)
    seen = (cosine > 0) & ~scene.ray_test(start.spawn_ray_to(chosen.p))
    weight = dr.select(chosen.delta, 1, power_heuristic(chosen.pdf, cosine * dr.inv_pi))
    density = scene.pdf_emitter_direction(start, mi.DirectionSample3f(scene, si, start))
    counted = si.emitter(scene).eval(si) * power_heuristic(density, ray.d.y * dr.inv_pi)
    incident, *_ = path.sample(scene, sampler, mi.RayDifferential3f(ray), None, True)
    total = ((light * cosine * weight) & seen) + dr.pi * (incident - counted)
    dr.eval(total)
    return np.array(dr.block_sum(total, count)).T @ LUMINANCE / count


def measure(args: argparse.Namespace, name: str, path: Any) -> list[Any]:
    scene = load_scene(path)
    cache = RadianceCache.load(trained(args, name, path, args.time))
    light = cache.bind(scene)
    points, _ = WorkPlane(scene, 1, DESK_HEIGHT).grid(cache.solution.bounds, None, SPACING)
    above = mi.Ray3f(mi.Point3f(np.float32(points.T)), mi.Vector3f(UP))
    headroom = np.array(scene.ray_intersect(above).t)
    points = points[(headroom > 1.2) & (headroom < 2.4)]  # indoors, and not inside furniture
    passes = [
        path_traced(scene, points, 4096, "independent", 100 + i) for i in range(REFERENCE_PASSES)
    ]
    a = np.mean(passes[::2], axis=0)
    b = np.mean(passes[1::2], axis=0)

    def error_and_time(work: Any) -> tuple[float, float]:
        work(0)
        began = perf_counter()
        results = np.array([work(seed) for seed in range(1, 5)])
        return float(np.sqrt(np.mean((results - a) * (results - b))) / a.mean()), (
            perf_counter() - began
        ) / 4

    ours, seconds = error_and_time(
        lambda s: np.array(light.irradiance(points, UP, SAMPLES, s)).T @ LUMINANCE
    )
    rivals = {}
    for kind in ("independent", "multijitter", "ldsampler"):
        error, taken = error_and_time(
            lambda s, kind=kind: path_traced(scene, points, SAMPLES // 4, kind, s)
        )
        rivals[kind] = error * (taken / seconds) ** 0.5  # its error at our time
    best = min(rivals, key=lambda kind: rivals[kind])
    return [
        name,
        len(points),
        seconds,
        ours,
        rivals[best],
        best,
        ours / rivals[best],
        ours / rivals["independent"],
    ]


def main() -> None:
    options = parser(__doc__, "speed")  # its caches serve this benchmark too
    options.add_argument("--time", type=float, default=60, help="of training")
    args = options.parse_args()
    mi.set_variant(args.variant)
    rows = [measure(args, name, path) for name, path in scene_files(args).items()]
    header = [
        "scene",
        "points",
        "seconds",
        "RMS",
        "path's",
        "its sampler",
        "ratio",
        "to independent",
    ]
    rows.append(
        ["geometric mean", *[""] * 5, *(geometric_mean(r[i] for r in rows) for i in (6, 7))]
    )
    validation = table(["case", "error"], closed_forms(args.time / 3))
    report = f"{machine()}\n\n{table(header, rows)}\n{validation}"
    (args.output / "illuminance.md").write_text(report)
    print(report)


if __name__ == "__main__":
    main()
