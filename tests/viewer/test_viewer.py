"""The viewer, without a browser."""

import re
import signal
import socket
import subprocess
import sys
import urllib.request

import mitsuba as mi
import numpy as np
import pytest
from helpers import assert_agrees, kernels_of, path_traced, render, room, turned

from neural_radiosity import NeuralRadiosityError, RadianceCache
from neural_radiosity.animation.camera_path import read_keyframes, sensor_pose
from neural_radiosity.base.images import as_bytes
from neural_radiosity.cli import main
from neural_radiosity.options import Options
from neural_radiosity.viewer import screen as screens
from neural_radiosity.viewer.camera import Camera, View
from neural_radiosity.viewer.screen import Screen
from neural_radiosity.viewer.session import Session


@pytest.fixture(autouse=True)
def no_rest(monkeypatch):
    monkeypatch.setattr(screens, "REST_SECONDS", 0)


def opened(scene, file, folder, **options):
    session, frames = Session(scene, scene.sensors()[0], file, folder, Options(**options)), []
    start = session.camera.start
    screen = Screen(
        View(start.position, start.target, start.up, (24, 24)),
        lambda image, _: frames.append(image),
    )
    session.screens.append(screen)
    return session, screen, frames


def settle(session):
    for _ in range(2000):
        if not session.tick():
            return
    raise AssertionError("it never idles")


@pytest.mark.trains
def test_it_trains_refines_saves_and_idles(room_scene, tmp_path):
    session, screen, frames = opened(room_scene, tmp_path / "new.npz", tmp_path, train_steps=150)
    session.paused = True
    settle(session)
    assert session.trainer.steps == 0
    session.paused = False
    settle(session)
    cache = RadianceCache.load(tmp_path / "new.npz")
    assert (cache.training["steps"], screen.shown.spp) == (150, 64)
    assert np.allclose(screen.image, render(room_scene, cache), atol=1e-4)
    session.expose(1.0)
    assert np.array_equal(frames[-1], as_bytes(2 * screen.image))


@pytest.mark.parametrize("mirrored", [False, True])
def test_it_starts_with_the_scene_s_own_rays(mirrored, room_cache):
    description = turned(room())
    description["sensor"]["to_world"] @= mi.ScalarTransform4f().scale((-1 if mirrored else 1, 1, 1))
    description["sensor"]["film"] |= {"width": 30}
    scene = mi.load_dict(description)
    camera = Camera(scene, scene.sensors()[0], room_cache.solution.bounds)
    start = camera.start

    def corner(sensor, x=0.0):
        return np.ravel(sensor.sample_ray_differential(0, 0.5, mi.Point2f(x, 0), 0.5)[0].d)

    for size, x in (((60, 48), 0), ((120, 48), 0.25)):
        sensor = camera.aimed(View(start.position, start.target, start.up, size), size)
        assert np.allclose(corner(sensor, x), corner(scene.sensors()[0]), atol=1e-5)


def test_moving_and_resizing_compile_nothing(room_scene, room_cache_file, tmp_path):
    session, screen, _ = opened(room_scene, room_cache_file, tmp_path)
    session.redraw(compares=True)
    compiled = kernels_of(lambda: settle(session))
    for size in ((50, 31), (33, 70)):
        screen.view = View((0.2, 0.1, size[0] / 100), (0, 3, 0), (0, 0, 1), size)
        assert kernels_of(lambda: settle(session)) <= compiled
        assert screen.image.shape[1::-1] == size


def test_controls_change_the_light_and_never_the_named_file(room_scene, room_cache_file, tmp_path):
    written = room_cache_file.read_bytes()
    session, screen, _ = opened(room_scene, room_cache_file, tmp_path / "out")
    (lamp,), materials = session.lamps, {each.name: each for each in session.materials}
    assert (lamp.name, materials["wall"].colour()) == ("lamp", (149, 188, 218))
    session.edit(lamp, 0.5)
    session.edit(materials["wall"], (255, 0, 188))
    session.redraw(compares=True)
    settle(session)
    expected = room(power=0.5)
    expected["wall"]["bsdf"]["reflectance"]["value"] = (1, 0, 0.503)
    assert_agrees(screen.image[:, :12], path_traced(mi.load_dict(expected), 4096)[:, :12])
    assert screen.image[:, 13:].mean() == pytest.approx(
        path_traced(room_scene)[:, 13:].mean(), rel=0.05
    )

    for _ in range(2):
        session.save_cache()
        session.save_picture(screen)
        session.add_keyframe(screen)
    assert room_cache_file.read_bytes() == written
    assert len(list((tmp_path / "out").iterdir())) == 7
    RadianceCache.load(tmp_path / "out" / "cache-2.npz").check(room_scene)
    pose, home = (
        read_keyframes(tmp_path / "out" / "keyframes-1.json")[1],
        sensor_pose(room_scene.sensors()[0]),
    )
    assert np.allclose(
        [*pose.position, *pose.rotation.ravel()],
        [*home.position, *home.rotation.ravel()],
        atol=1e-5,
    )


def test_the_cache_of_another_scene_is_refused(room_cache_file, tmp_path):
    with pytest.raises(NeuralRadiosityError, match="another scene"):
        opened(mi.load_dict(room(power=2)), room_cache_file, tmp_path)


def test_without_viser_the_command_names_the_install_line(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "viser", None)
    assert main(["view", "cornell-box"]) == 1
    assert "pip install '.[viewer]'" in capsys.readouterr().err


@pytest.mark.trains
def test_the_command_serves_on_loopback_avoids_a_busy_port_and_saves_on_ctrl_c(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        command = [
            "view",
            "cornell-box",
            "--port",
            str(port),
            "--cache",
            "run.npz",
            "--steps",
            "9000",
        ]
        with subprocess.Popen(
            [sys.executable, "-m", "neural_radiosity.cli", *command],
            cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as viewer:  # fmt: skip
            try:
                lines = [viewer.stdout.readline() for _ in range(3)]
                assert lines[1] == f"Port {port} is busy.\n"
                address = re.search(r"http://127\.0\.0\.1:\d+", lines[2])[0]
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                assert b"<html" in direct.open(address, timeout=60).read()
            finally:
                viewer.send_signal(signal.SIGINT)
            _, errors = viewer.communicate(timeout=60)
    assert (viewer.returncode, errors) == (130, "neural-radiosity: stopped.\n")
    assert RadianceCache.load(tmp_path / "run.npz").training["interrupted"]
