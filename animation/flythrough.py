"""Free-viewpoint video from one cache."""

from __future__ import annotations

import json
import math
import numbers
import zlib
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
from tqdm import tqdm

from neural_radiosity.base.backend import require_usable_variant
from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike, make_folder, replacing
from neural_radiosity.base.images import IMAGE_SUFFIXES, LINEAR, ToneMap, write_image
from neural_radiosity.base.internals import prepare_sensor
from neural_radiosity.cache.radiance_cache import RadianceCache, load_for_rendering
from neural_radiosity.film.adaptive import Effort
from neural_radiosity.film.history import History
from neural_radiosity.options import Options
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.provider import CacheProvider, Request
from neural_radiosity.renderer import render_view, warn_if_too_poor

from .camera_path import Keyframes, Pose, camera_path
from .sensors import MovableSensor
from .video import VIDEO_SUFFIXES, require_video_path, write_video

MANIFEST = ".flythrough.json"  # says which fly-through the frames in a folder belong to
MOST_FRAMES = 10**6  # eleven hours of video; the whole camera path is held in memory


def flythrough(
    scene: mi.Scene,
    cache: RadianceCache | PathLike,
    output: PathLike,
    *,
    frames: int = 60,
    keyframes: Keyframes | None = None,
    frame_range: range | None = None,
    sensor: mi.Sensor | int = 0,
    spp: int = 0,
    mode: str = "auto",
    hide_emitters: bool = False,
    image_format: str = "exr",
    fps: float = 25,
    progress: bool = True,
    exposure: float = 0.0,
    filmic: bool = False,
    max_depth: int = -1,
) -> None:
    """Render ``frames`` views along a smooth path, into a GIF, an MP4 or a folder of frames.

    The path runs through ``keyframes``, or else through the scene's sensors if it has several, or
    else sways about the view of ``sensor``, whose film and lens are used in each case. Finished
    frames are skipped, so a stopped run goes on, and jobs with different ``frame_range`` can share
    a folder. ``exposure`` (in stops) and ``filmic`` apply to PNG and video.
    """
    output = Path(output).absolute()
    sensor = pick_sensor(scene, sensor)
    video = output.suffix.lower() in VIDEO_SUFFIXES
    _check_request(output, frames, frame_range, spp, image_format, fps)
    if not isinstance(exposure, numbers.Real) or not abs(float(exposure)) <= 60:
        raise NeuralRadiosityError(f"'exposure' must be from -60 to 60 stops, not {exposure!r}.")
    tone_map = ToneMap(float(exposure), bool(filmic))
    if not isinstance(cache, RadianceCache):
        cache = load_for_rendering(cache)
    require_usable_variant()
    options = Options(cache=cache, mode=mode, hide_emitters=hide_emitters, max_depth=max_depth)
    cache.check(scene)

    with MovableSensor(scene, sensor) as movable:
        poses = camera_path(scene, sensor, frames, keyframes)
        folder = make_folder(output.with_name(output.name + ".frames") if video else output)
        settings = {
            "cache": sum(
                zlib.crc32(np.array(w).tobytes()) for w in cache.solution.weights.values()
            ),
            "size": list(sensor.film().crop_size()),
            "spp": spp or sensor.sampler().sample_count(),
            "mode": [mode, hide_emitters],
        }
        if max_depth >= 0:
            settings["max_depth"] = max_depth
        suffix = "png" if video else image_format
        if tone_map != LINEAR and suffix == "exr":
            warn("EXR frames stay linear, so the exposure and the filmic curve have no effect.")
        elif tone_map != LINEAR:
            settings["tone"] = [tone_map.exposure, tone_map.filmic]
        _claim(folder, settings, poses)
        paths = [folder / f"frame-{index:05d}.{suffix}" for index in range(frames)]
        missing = [index for index in frame_range or range(frames) if not paths[index].exists()]
        provider = CacheProvider(options)
        history = History()
        for index in tqdm(missing, "Rendering", unit="frame", disable=not (progress and missing)):
            _render(provider, scene, movable.at(poses[index]), spp, history)
            write_image(paths[index], sensor.film().bitmap(), tone_map)

    if video:
        write_video(paths, output, fps)
        for path in (*paths, folder / MANIFEST):
            path.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()


def _render(
    provider: CacheProvider, scene: mi.Scene, sensor: mi.Sensor, spp: int, history: History
) -> None:
    """Fill the sensor's film. All frames have one seed, so that their noise stands still."""
    history.next_frame()
    with provider.provide(scene, Request(sensor, samples=0, can_use_cache=True)) as light:
        prepare_sensor(sensor)
        error = render_view(
            light.context, light.solution, sensor, provider.options, 0, Effort(spp), history=history
        )
    warn_if_too_poor(error, sensor.sampler().sample_count())


def _check_request(
    output: Path, frames: int, frame_range: range | None, spp: int, image_format: str, fps: float
) -> None:
    video = output.suffix.lower() in VIDEO_SUFFIXES
    if not isinstance(frames, numbers.Integral) or not 1 <= frames <= MOST_FRAMES:
        problem = f"'frames' must be an integer from 1 to {MOST_FRAMES}, not {frames!r}."
    elif not isinstance(spp, numbers.Integral) or spp < 0:
        problem = f"'spp' must be a positive integer, or 0 for the sensor's, not {spp!r}."
    elif not 0 < fps < math.inf:
        problem = f"'fps' must be a positive number, not {fps!r}."
    elif f".{image_format}" not in IMAGE_SUFFIXES:
        problem = f"'image_format' must be exr or png, not {image_format!r}."
    elif output.suffix.lower() in (*IMAGE_SUFFIXES, ".jpg", ".avi", ".mov", ".mkv", ".webm"):
        problem = f"Cannot write '{output}'. Name a .gif, an .mp4, or a folder for frames."
    elif frame_range is not None and not (
        frame_range and all(0 <= frame_range[end] < frames for end in (0, -1))
    ):
        problem = f"The frame range must hold at least one frame, all from 0 to {frames - 1}."
    elif frame_range is not None and video:
        problem = "A frame range needs a folder as the output, not a video."
    else:
        return require_video_path(output) if video else None
    raise NeuralRadiosityError(problem)


def _claim(folder: Path, settings: dict[str, Any], poses: list[Pose]) -> None:
    """Make sure that frames already in ``folder`` belong to this very fly-through."""
    manifest = folder / MANIFEST
    path = [[*pose.position, *pose.rotation.ravel(), pose.fov or 0] for pose in poses]
    if not any(folder.glob("frame-*")):
        with replacing(manifest) as draft:
            draft.write_text(json.dumps({"settings": settings, "path": path}))
        return
    try:
        known = json.loads(manifest.read_text())
        same = known["settings"] == settings and np.shape(known["path"]) == np.shape(path)
        same = same and np.allclose(known["path"], path, rtol=1e-4, atol=1e-6)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        same = False
    if not same:
        raise NeuralRadiosityError(
            f"'{folder}' holds frames of another fly-through (its cache, path, size, samples, "
            "mode, depth or exposure differ). Choose another output, or delete that folder."
        )
