"""Joins PNG frames into a GIF or an MP4."""

from __future__ import annotations

import shutil
import subprocess
from pathlib import Path

from neural_radiosity.scenes.errors import NeuralRadiosityError
from neural_radiosity.scenes.files import replacing, require_writable

VIDEO_SUFFIXES = (".gif", ".mp4")


def require_video_path(path: Path) -> None:
    if path.suffix.lower() == ".mp4" and shutil.which("ffmpeg") is None:
        raise NeuralRadiosityError(
            "Writing an MP4 needs ffmpeg, which is not on the PATH. Install it, or write a .gif "
            "or a folder of frames."
        )
    require_writable(path)


def _write_gif(frames: list[Path], path: Path, fps: float) -> None:
    from PIL import Image  # comes with matplotlib, and is slow to import

    # One palette for all frames and no error diffusion, because both would flicker.
    samples = [Image.open(frame).convert("RGB") for frame in frames[:: -(-len(frames) // 8)]]
    width, height = samples[0].size
    sheet = Image.new("RGB", (width, height * len(samples)))
    for index, sample in enumerate(samples):
        sheet.paste(sample, (0, height * index))
    palette = sheet.quantize(256, kmeans=2)
    first, *others = (
        Image.open(frame).convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in frames
    )
    first.save(path, save_all=True, append_images=others, duration=1000 / fps, loop=0)


def _write_mp4(frames: list[Path], path: Path, fps: float) -> None:
    command = [
        "ffmpeg", "-loglevel", "error", "-f", "image2pipe", "-framerate", str(fps), "-i", "-",
        "-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2", "-pix_fmt", "yuv420p", "-crf", "16", str(path),
    ]  # fmt: skip
    pictures = b"".join(frame.read_bytes() for frame in frames)
    result = subprocess.run(command, input=pictures, capture_output=True, check=False)
    if result.returncode:
        reason = " ".join(result.stderr.decode(errors="replace").split())
        raise NeuralRadiosityError(
            f"ffmpeg failed: {reason} The frames are in '{frames[0].parent}'."
        )


def write_video(frames: list[Path], path: Path, fps: float) -> None:
    with replacing(path) as draft:
        (_write_gif if path.suffix.lower() == ".gif" else _write_mp4)(frames, draft, fps)
