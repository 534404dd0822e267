"""How quickly a cache follows edits, and the viewer's frame rate while it trains and moves."""

from __future__ import annotations

from pathlib import Path
from time import perf_counter

import mitsuba as mi
import numpy as np
from common import machine, parser, scene_files, table

from neural_radiosity import NeuralRadiosityIntegrator
from neural_radiosity.cli.measure import reference_halves, render
from neural_radiosity.options import Options
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.scenes.loading import BUNDLED, load_scene
from neural_radiosity.viewer.camera import View
from neural_radiosity.viewer.screen import Screen
from neural_radiosity.viewer.session import Session

WINDOW = (1280, 720)
WARM_UP = 3.0
MEASURED = 3.0


def edits(seconds: float) -> list[list]:
    scene = mi.load_file(str(bundled_scene("cornell-box")), resx=32, resy=32, optimize=False)
    integrator = NeuralRadiosityIntegrator(train_time=seconds)
    params = mi.traverse(scene)
    moved = np.reshape(params["short.vertex_positions"], (-1, 3)) + np.float32([-0.7, 0, 0.2])
    changes = {
        "none: the first render": {},
        "wall recoloured": {"red.reflectance.value": (0.1, 0.2, 0.8)},
        "lamp recoloured": {"lamp.emitter.radiance.value": (3, 6, 9)},
        "box moved": {"short.vertex_positions": moved.ravel()},
        "lamp moved": {
            "lamp.to_world": mi.Transform4f().translate((0.5, 0, 0.4)) @ params["lamp.to_world"]
        },
    }
    rows = []
    for name, change in changes.items():
        params.update(change)
        began = perf_counter()
        image = render(scene, integrator, 256)
        taken = perf_counter() - began
        truth = reference_halves(scene, scene.sensors()[0], 4096, False).mean(axis=0)
        ours, theirs = (x.reshape(4, 8, 4, 8, 3).mean(axis=(1, 3)) for x in (image, truth))
        rows.append([name, taken, float(np.abs(ours / theirs - 1).max())])
    return rows


def frame_rate(name: str, source: str | Path, folder: Path) -> list:
    scene = load_scene(source)
    shown = []
    session = Session(scene, scene.sensors()[0], None, folder, Options())
    start = session.camera.start
    screen = Screen(start, lambda image, _: shown.append((perf_counter(), image.shape[1])))
    session.screens.append(screen)
    began = None
    steps = 0
    while began is None or perf_counter() < began + WARM_UP + MEASURED:
        screen.view = View((0.3 * np.sin(perf_counter()), 0, 0), start.target, start.up, WINDOW)
        session.tick()
        if began is None and session.trainer.steps > 1:
            began = perf_counter()
        if began is not None and perf_counter() < began + WARM_UP:
            steps = session.trainer.steps
    widths = [width for time, width in shown if time > began + WARM_UP]
    return [
        name,
        len(widths) / MEASURED,
        int(np.median(widths)),
        (session.trainer.steps - steps) / MEASURED,
    ]


def main() -> None:
    options = parser(__doc__, "live")
    options.add_argument("--time", type=float, default=20, help="of the training before the edits")
    args = options.parse_args()
    mi.set_variant(args.variant)
    print(machine() + "\n\n" + table(["edit", "seconds", "worst of 16 regions"], edits(args.time)))
    sources = {name: name for name in BUNDLED} | (scene_files(args) if args.only else {})
    rows = [frame_rate(name, source, args.output) for name, source in sources.items()]
    print(table(["scene", "frames a second", "pixels across", "steps a second"], rows))


if __name__ == "__main__":
    main()
