"""Joins PNG frames into a GIF or an MP4."""

from __future__ import annotations

import shutil
import subprocess
from pathlib import Path

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import replacing, require_writable

VIDEO_SUFFIXES = (".gif", ".mp4")
# A GIF counts in hundredths of a second, and players stretch a frame of just one to ten.
FASTEST_GIF = 50
# Without a matrix and tags, each player guesses the colours by the picture's size.
MP4_COLOUR = (
    "scale=out_color_matrix=bt709:out_range=tv,format=yuv420p,"
    "setparams=colorspace=bt709:color_primaries=bt709:color_trc=iec61966-2-1:range=tv"
)


def require_video_path(path: Path) -> None:
    if path.suffix.lower() == ".mp4" and shutil.which("ffmpeg") is None:
        raise NeuralRadiosityError(
            "Writing an MP4 needs ffmpeg, which is not on the PATH. Install it, or write a .gif "
            "or a folder of frames."
        )
    require_writable(path)


def gif_timing(count: int, fps: float) -> dict[int, int]:
    """The milliseconds for which a GIF shows each frame that it keeps, by the frame's index."""
    rate = min(fps, FASTEST_GIF)
    shown = range(max(1, round(count * rate / fps)))
    ticks = [round(100 * place / rate) for place in range(len(shown) + 1)]
    return {int(place * (fps / rate)): 10 * (ticks[place + 1] - ticks[place]) for place in shown}


def _write_gif(frames: list[Path], path: Path, fps: float) -> None:
    from PIL import Image  # comes with matplotlib, and is slow to import

    timing = gif_timing(len(frames), fps)
    if len(timing) < len(frames):
        warn(
            f"A GIF plays at most {FASTEST_GIF} frames a second, so this one keeps "
            f"{len(timing)} of {len(frames)} frames. Lower 'fps', or write an .mp4."
        )
    frames = [frames[index] for index in timing]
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
    first.save(
        path,
        save_all=True,
        append_images=others,
        duration=list(timing.values()) if others else timing[0],
        loop=0,
    )


def _write_mp4(frames: list[Path], path: Path, fps: float) -> None:
    from PIL import Image

    # An MP4 needs even sides, so the last column or row is repeated.
    right, bottom = (side % 2 for side in Image.open(frames[0]).size)
    even = f"format=gbrp,pad=iw+{right}:ih+{bottom},fillborders=0:{right}:0:{bottom}:smear"
    command = [
        "ffmpeg", "-loglevel", "error", "-f", "image2pipe", "-framerate", str(fps), "-i", "-",
        "-vf", f"{even},{MP4_COLOUR}", "-crf", "16", "-y", str(path),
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
