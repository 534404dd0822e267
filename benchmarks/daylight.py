"""Daylight factors in an office block, beside Radiance. It needs the extra ``benchmark``."""

from __future__ import annotations

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import drjit as dr
import mitsuba as mi
import numpy as np
import pyradiance
from common import machine, table

REFLECTANCES = {"ground": 0.2, "neighbour": 0.3, "slab": 0.5, "wall": 0.7}
# The CIE overcast sky, with an irradiance of 1 in the open.
SKY = f"""void brightfunc overcast 2 {9 / (7 * np.pi)}*(1+2*Dz)/3 . 0 0
overcast glow light 0 0 4 1 1 1 0
light source sky 0 0 4 0 0 1 180
"""
REFERENCE = "-ab 30 -aa 0 -ad 131072 -as 0 -lw 1e-7 -lr -30"  # plain path tracing
RIVALS = (
    "-ab 12 -aa 0 -ad 8192 -as 0 -lw 1e-4 -lr -12",
    "-ab 12 -aa 0 -ad 32768 -as 0 -lw 3e-5 -lr -12",
    "-ab 7 -aa 0.2 -ar 128 -ad 2048 -as 512 -lw 1e-4",  # with its irradiance cache
)
Box = tuple[str, tuple[float, ...], tuple[float, ...]]


def building() -> list[Box]:
    """Two storeys of four offices, 8 m deep, with a band of windows that faces a neighbour."""
    boxes: list[Box] = [
        ("ground", (-60, -60, -1), (60, 60, -0.1)),
        ("neighbour", (-5, -25, -0.1), (12, -15, 9)),
        ("wall", (0, 8, 0), (16, 8.2, 6)),
    ]
    boxes += [("slab", (0, 0, z - 0.1), (16, 8, z + 0.1)) for z in (0, 3, 6)]
    boxes += [("wall", (x - 0.1, 0, 0), (x + 0.1, 8, 6)) for x in range(0, 17, 4)]
    boxes += [("wall", (0, -0.2, a), (16, 0, b)) for a, b in ((0, 1), (2.4, 4), (5.4, 6))]
    return boxes


def desks() -> np.ndarray:
    across = [room + x for room in range(0, 16, 4) for x in (1, 2, 3)]
    return np.array(list(itertools.product(across, np.arange(0.5, 8), (0.9, 3.9))))


def as_mitsuba(boxes: list[Box]) -> str:
    text = '<scene version="3.0.0">'
    for material, low, high in boxes:
        size = ",".join(map(str, np.subtract(high, low) / 2))
        centre = ",".join(map(str, np.add(high, low) / 2))
        text += f"""<shape type="cube">
            <transform name="to_world">
                <scale value="{size}"/><translate value="{centre}"/>
            </transform>
            <bsdf type="diffuse"><float name="reflectance" value="{REFLECTANCES[material]}"/></bsdf>
        </shape>"""
    return text + "</scene>"


def as_radiance(boxes: list[Box]) -> str:
    text = SKY
    for name, value in REFLECTANCES.items():
        text += f"void plastic {name} 0 0 5 {value} {value} {value} 0 0\n"
    for (material, *ends), axis, side in itertools.product(boxes, range(3), range(2)):
        numbers = []
        for u, v in ((0, 0), (1, 0), (1, 1), (0, 1)):
            choice = np.roll([side, u, v], axis)
            numbers += [ends[end][each] for each, end in enumerate(choice)]
        text += f"{material} polygon face 0 0 12 {' '.join(map(str, numbers))}\n"
    return text


def radiance(folder: Path, options: str) -> tuple[np.ndarray, float]:
    began = perf_counter()
    rays = (folder / "desks.pts").read_bytes()
    parameters = [*options.split(), "-I"]
    output = pyradiance.rtrace(
        rays, folder / "scene.oct", header=False, nproc=dr.thread_count(), params=parameters
    )
    return 100 * np.array(output.split(), float)[1::3], perf_counter() - began


def ours(folder: Path) -> tuple[np.ndarray, float]:
    """The whole command. The first call compiles its kernels, and the second finds them."""
    command = [sys.executable, "-m", "neural_radiosity.cli", "illuminance", "scene.xml"]
    command += ["--daylight-factor", "--up", "z", "--points", "desks.pts", "-o", "ours.csv"]
    began = perf_counter()
    subprocess.run(command, cwd=folder, env=os.environ | {"HOME": str(folder)}, check=True)
    seconds = perf_counter() - began
    return np.loadtxt(folder / "ours.csv", delimiter=",", skiprows=1)[:, -2], seconds


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    mi.set_variant("llvm_ad_rgb")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "scene.xml").write_text(as_mitsuba(building()))
        (folder / "scene.rad").write_text(as_radiance(building()))
        (folder / "scene.oct").write_bytes(pyradiance.oconv(folder / "scene.rad"))
        np.savetxt(folder / "desks.pts", [[*point, 0, 0, 1] for point in desks()])
        results = {"ours, compiling": ours(folder), "ours, again": ours(folder)}
        results |= {f"rtrace {options}": radiance(folder, options) for options in RIVALS}
        truth, _ = radiance(folder, REFERENCE)
    rows = []
    for label, (values, seconds) in results.items():
        errors = values / truth - 1
        rows.append([label, seconds, f"{np.sqrt(np.mean(errors**2)):.1%}", f"{errors.mean():+.1%}"])
    print(f"{machine()}\n\n{len(truth)} desks, from {truth.min():.2f}% to {truth.max():.1f}%\n")
    print(table(["", "seconds", "RMS error", "mean error"], rows))


if __name__ == "__main__":
    main()
