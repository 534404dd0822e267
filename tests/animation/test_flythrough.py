import json
import shutil
import subprocess

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from helpers import camera, film, render, room
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from neural_radiosity import NeuralRadiosityError, flythrough
from neural_radiosity.animation.camera_path import look_at, read_keyframes, through
from neural_radiosity.animation.video import gif_timing, write_video
from neural_radiosity.base.images import read_image
from neural_radiosity.film import history
from neural_radiosity.film.history import Projection

KEYS = [
    {"origin": (0, 1.6, 3.2), "target": (0, 0.4, 0)},
    {"origin": (2, 1, 2), "target": (0, 0.4, 0), "fov": 60},
]


def frames(folder):
    return np.array([np.array(read_image(path)) for path in sorted(folder.glob("*.exr"))])


@given(st.integers(0, 2**32 - 1), st.integers(2, 5))
def test_the_path_is_smooth_and_meets_its_keyframes(seed, count):
    rng = np.random.default_rng(seed)
    keys = [look_at(*rng.normal(size=(3, 3)), fov=rng.uniform(20, 90)) for _ in range(count)]
    poses = through(keys, 200 * (count - 1) + 1, 40)
    rows = np.array([[*pose.position, *pose.rotation.ravel(), pose.fov / 90] for pose in poses])
    assert np.allclose(rows[::200], [[*k.position, *k.rotation.ravel(), k.fov / 90] for k in keys])
    assert np.abs(np.diff(rows, 2, axis=0)).max() < 2e-3


@pytest.mark.parametrize("source", ["file", "sensors"])
def test_frames_show_the_keyframes_and_the_camera_goes_home(room_cache, tmp_path, source):
    second = camera(KEYS[1]["origin"], fov=60)
    scene = mi.load_dict(room(sensor2=second) if source == "sensors" else room())
    (tmp_path / "keys.json").write_text(json.dumps(KEYS), "utf-8-sig")
    keyframes = tmp_path / "keys.json" if source == "file" else None
    home = render(scene, room_cache)
    flythrough(scene, room_cache, tmp_path / "out", frames=3, keyframes=keyframes, spp=64)
    first, _, last = frames(tmp_path / "out")
    assert np.abs(first - home).mean() < 2e-3
    assert np.abs(last - render(scene, room_cache, sensor=mi.load_dict(second))).mean() < 2e-3
    assert np.abs(render(scene, room_cache) - home).mean() < 2e-3


def test_jobs_share_a_folder_and_skip_finished_frames(room_scene, room_cache, tmp_path):
    options = {"frames": 8, "spp": 16}
    flythrough(room_scene, room_cache, tmp_path, frame_range=range(2, 5), **options)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.exr")}
    assert sorted(path.stem for path in finished) == [f"frame-0000{i}" for i in (2, 3, 4)]

    with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
        dr.kernel_history()
        flythrough(room_scene, room_cache, tmp_path, **options)
        assert all(kernel.get("cache_hit", True) for kernel in dr.kernel_history())
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())
    changes = np.abs(np.diff(frames(tmp_path), axis=0)).mean(axis=(1, 2, 3))
    assert len(changes) == 7
    assert 1e-3 < changes.min() <= changes.max() < 0.05

    with pytest.raises(NeuralRadiosityError, match="another fly-through"):
        flythrough(room_scene, room_cache, tmp_path, frames=8, spp=4)


@pytest.mark.parametrize("kind", ["perspective", "thinlens", "orthographic"])
def test_a_fitted_projection_undoes_the_sensor(kind):
    crop = film(40, crop_offset_x=5, crop_offset_y=9, crop_width=30, crop_height=20)
    description = camera((101, 2, 3), (100, 0, 0), type=kind, film=crop)
    description |= {"aperture_radius": 0.1} if kind == "thinlens" else {}
    if kind == "orthographic":
        del description["fov"]
    sensor = mi.load_dict(description)
    x, y, distance = np.random.default_rng(0).random((3, 50), np.float32)
    ray, _ = sensor.sample_ray_differential(0, 0.5, mi.Point2f(x, y), mi.Point2f(0.5))
    found = Projection.of(sensor, 4.0)(ray(mi.Float(1 + 9 * distance)))
    assert np.allclose(found, [5 + 30 * x, 9 + 20 * y], atol=0.02)


def test_a_wall_boils_half_as_much_as_in_frames_of_their_own(room_cache, tmp_path, monkeypatch):
    """The camera slides along the wall by one patch of 4 x 4 pixels a frame."""
    scene = mi.load_dict(room(sensor=camera((0, 1.6, 0.8), (0, 1.6, 0), fov=53.13, film=film(96))))
    keys = [{"origin": [x, 1.6, 0.8], "target": [x, 1.6, 0]} for x in (0, 7 * 4 * 2 / 96)]

    def boiling(folder):
        flythrough(scene, room_cache, tmp_path / folder, frames=8, keyframes=keys, spp=16)
        images = frames(tmp_path / folder).mean(axis=-1)
        patches = images.reshape(8, 24, 4, 24, 4).mean(axis=(2, 4))
        return np.mean(np.abs(patches[3:, :, :-1] / patches[2:-1, :, 1:] - 1)), images.mean()

    shared, level = boiling("shared")
    monkeypatch.setattr(history, "EARLIER_WEIGHT", 0)
    alone, their_level = boiling("alone")
    assert shared < 0.35 * alone
    assert level == pytest.approx(their_level, rel=0.005)


def test_gif(room_scene, room_cache, tmp_path):
    flythrough(room_scene, room_cache, tmp_path / "a.gif", frames=4, keyframes=KEYS)
    assert [path.name for path in tmp_path.iterdir()] == ["a.gif"]
    assert Image.open(tmp_path / "a.gif").n_frames == 4


@pytest.mark.skipif(shutil.which("ffmpeg") is None, reason="needs ffmpeg")
def test_mp4(room_scene, room_cache, tmp_path):
    flythrough(room_scene, room_cache, tmp_path / "a.mp4", frames=4)
    assert (tmp_path / "a.mp4").read_bytes()[4:8] == b"ftyp"


def test_mp4_without_ffmpeg_is_refused_before_rendering(
    room_scene, room_cache, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(NeuralRadiosityError, match="needs ffmpeg"):
        flythrough(room_scene, room_cache, tmp_path / "a.mp4")
    assert not any(tmp_path.iterdir())


@given(st.integers(1, 300), st.floats(1, 240))
def test_a_gif_lasts_as_long_as_its_frames_and_has_none_that_players_stretch(count, fps):
    timing = gif_timing(count, fps)
    assert sum(timing.values()) == pytest.approx(1000 * count / fps, abs=20)
    assert all(time >= 20 and time % 10 == 0 for time in timing.values())
    assert set(timing) == set(range(count)) if fps <= 50 else set(timing) <= set(range(count))


@pytest.mark.skipif(shutil.which("ffprobe") is None, reason="needs ffmpeg")
def test_an_mp4_names_its_colours_and_keeps_them(tmp_path):
    Image.new("RGB", (32, 32), (200, 30, 90)).save(tmp_path / "a.png")
    write_video([tmp_path / "a.png"] * 2, video := tmp_path / "a.mp4", 25)
    tags = subprocess.check_output(["ffprobe", "-v", "error", "-show_streams", video], text=True)
    assert {"color_space=bt709", "color_transfer=iec61966-2-1"} <= set(tags.split())
    decode = ["ffmpeg", "-v", "error", "-i", video, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    assert list(subprocess.check_output(decode)[:3]) == pytest.approx([200, 30, 90], abs=4)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"origin": [0, float("nan"), 1]}, "'origin' must be three finite numbers"),
        ({"target": None}, "'target' must be three finite numbers"),
        ({"up": [0, None, 0]}, "'up' must be three finite numbers"),
        ({"fov": "wide"}, "'fov' must be a number"),
        ({"target": KEYS[1]["origin"]}, "'target' must differ"),
    ],
)
def test_a_bad_keyframe_is_named_with_its_fault(entry, cause):
    with pytest.raises(NeuralRadiosityError, match=f"keyframe 2, {cause}"):
        read_keyframes([KEYS[0], KEYS[1] | entry])


@pytest.mark.skipif(shutil.which("ffmpeg") is None, reason="needs ffmpeg")
def test_an_mp4_of_odd_size_has_no_dark_edge(tmp_path):
    Image.new("RGB", (33, 31), (200, 200, 200)).save(tmp_path / "a.png")
    write_video([tmp_path / "a.png"] * 2, video := tmp_path / "a.mp4", 25)
    decode = ["ffmpeg", "-v", "error", "-i", video, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    pixels = np.frombuffer(subprocess.check_output(decode), np.uint8)
    assert pixels.size == 2 * 34 * 32 * 3
    assert pixels.min() > 195
