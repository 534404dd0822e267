"""Time and peak memory of whole ``render`` commands, up to 3840x2160 at 16 spp."""

import tempfile
from pathlib import Path
from time import perf_counter

from common import run_command, table

SPP = 16

with tempfile.TemporaryDirectory() as folder:
    cache = Path(folder, "cache.npz")
    image = Path(folder, "frame.exr")
    rows = []
    run_command("train", "cornell-box", "-o", cache, "--steps", 200)
    for width, height in ((1920, 1080), (3840, 2160)):
        began = perf_counter()
        size = ["-D", f"resx={width}", "-D", f"resy={height}", "--spp", SPP]
        memory = run_command("render", "cornell-box", "--cache", cache, "-o", image, *size)
        seconds = perf_counter() - began
        rows.append([f"{width}x{height}", seconds, 1e9 * seconds / (width * height * SPP), memory])
print(table(["size", "seconds", "ns per sample", "peak GB"], rows))
