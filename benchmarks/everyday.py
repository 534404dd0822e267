"""One changed word: whole programs, without compiled kernels, beside the scene's own integrator."""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import mitsuba as mi
import numpy as np
from common import geometric_mean, machine, table
from denoiser import DenoisedPath
from speed import score

from neural_radiosity.base.internals import max_depth_of
from neural_radiosity.scenes.loading import load_scene

PROGRAM = """import sys
import mitsuba as mi, numpy as np
mi.set_variant("{variant}")
{imports}
mi.file_resolver().append(sys.argv[3])
np.save(sys.argv[2], mi.render(mi.load_file(sys.argv[1], parallel=False)))
"""
EQUAL_BELOW = 1e-5  # errors that are smaller count as this


def whole_program(text: str, folder: Path, imports: str = "") -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as home:
        scene = Path(home, "scene.xml")
        image = Path(home, "image.npy")
        scene.write_text(text)
        program = PROGRAM.format(variant=mi.variant(), imports=imports)
        command = [sys.executable, "-c", program, scene, image, folder]
        began = perf_counter()
        subprocess.run(command, env=os.environ | {"HOME": home}, check=True)
        return np.load(image), perf_counter() - began


def with_one_word_changed(text: str) -> str:
    """``direct`` has no depth of its own, so it needs a second word."""
    depth = '<integer name="max_depth" value="2"/>'
    text = re.sub(r'"direct" */>', f'"path">{depth}</integrator>', text)
    return re.sub(r'<integrator type="\w+"', '<integrator type="neural_radiosity"', text)


def denoised(file: Path, seconds: float) -> np.ndarray:
    """The scene's own integrator and sampler, which pay nothing for loading and compiling."""
    scene = load_scene(file)
    sensor = scene.sensors()[0]
    baseline = DenoisedPath(sensor, sensor)
    baseline.path = scene.integrator()
    return baseline.render_for(scene, seconds)[0]


def measure(file: Path, reference: Any, output: Path) -> list:
    text = file.read_text()
    own, own_time = whole_program(text, file.parent)
    ours, time = whole_program(with_one_word_changed(text), file.parent, "import neural_radiosity")
    rival = denoised(file, time)
    np.savez(output / f"{file.stem}.npz", own=own, ours=ours, denoised=rival)
    error, brightness = score(ours, reference)
    rival_error = max(score(rival, reference)[0], EQUAL_BELOW)
    depth = max_depth_of(load_scene(file).integrator())
    over_own = error / score(own, reference)[0]
    over_rival = max(error, EQUAL_BELOW) / rival_error
    return [file.stem, depth, own_time, time, error, brightness, over_own, over_rival]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, help="holds NAME.xml")
    parser.add_argument("references", type=Path, help="holds NAME.npz, with pixels and halves")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the scenes to use")
    parser.add_argument("-m", dest="variant", default="llvm_ad_rgb", help="of Mitsuba")
    parser.add_argument("-o", "--output", type=Path, default=Path("results", "everyday"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    mi.set_variant(args.variant)

    rows = []
    for name in args.only or sorted(file.stem for file in args.scenes.glob("*.xml")):
        file = (args.scenes / f"{name}.xml").absolute()
        rows.append(measure(file, np.load(args.references / f"{name}.npz"), args.output))
        print(rows[-1], file=sys.stderr, flush=True)
    means = [geometric_mean(row[column] for row in rows) for column in (-2, -1)]
    rows.append(["Geometric mean", "", "", "", "", "", *means])
    header = ["scene", "depth", "own s", "our s", "RelMSE", "brightness", "over own", "over OIDN"]
    print(machine() + "\n\n" + table(header, rows))


if __name__ == "__main__":
    main()
