"""The viewer, without a browser."""

import re
import shutil
import signal
import socket
import subprocess
import sys
import urllib.request

import mitsuba as mi
import numpy as np
import pytest
import websockets
import websockets.sync.client
from helpers import assert_agrees, kernels_of, path_traced, regions, render, room, turned

from neural_radiosity import NeuralRadiosityError, NeuralRadiosityWarning, RadianceCache
from neural_radiosity.animation.camera_path import read_keyframes, sensor_pose
from neural_radiosity.base.images import as_bytes, read_image, rgb
from neural_radiosity.cli import main
from neural_radiosity.options import Options
from neural_radiosity.scenes import bundled_scene
from neural_radiosity.scenes.graph import read_graph
from neural_radiosity.viewer import screen as screens
from neural_radiosity.viewer.camera import Camera, View
from neural_radiosity.viewer.controls import Controls
from neural_radiosity.viewer.private import is_own_page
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
    session.set_tone_map(1.0, False)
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
    session.set_compares(True)
    compiled = kernels_of(lambda: settle(session))
    for size in ((50, 31), (33, 70)):
        screen.view = View((0.2, 0.1, size[0] / 100), (0, 3, 0), (0, 0, 1), size)
        assert kernels_of(lambda: settle(session)) <= compiled
        assert screen.image.shape[1::-1] == size


def test_controls_change_the_light_and_never_the_named_file(room_scene, room_cache_file, tmp_path):
    written = room_cache_file.read_bytes()
    session, screen, _ = opened(room_scene, room_cache_file, tmp_path / "out")
    (lamp,), materials = session.controls.lamps, {x.name: x for x in session.controls.materials}
    assert (lamp.name, materials["wall"].initial()) == ("lamp", (149, 188, 218))
    session.edit(lamp, 0.5)
    session.edit(materials["wall"], (255, 0, 188))
    session.set_compares(True)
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


@pytest.mark.trains
@pytest.mark.slow
def test_undoing_edits_brings_back_the_first_light_and_lets_the_file_finish(room_scene, tmp_path):
    session, screen, _ = opened(room_scene, tmp_path / "run.npz", tmp_path, train_steps=150)
    (lamp,), wall = session.controls.lamps, session.controls.materials[-1]
    while session.trainer.steps < 20:
        session.tick()
    for value in (0.0, 1.0):
        session.edit(lamp, value)
        session.tick()
    settle(session)
    cache, first = RadianceCache.load(tmp_path / "run.npz"), screen.image
    assert cache.training["steps"] >= 150
    assert not cache.training["interrupted"]

    for colour in ((255, 0, 0), wall.initial()):
        session.edit(wall, colour)
        settle(session)
    cache.check(room_scene)
    assert np.allclose(screen.image, first, atol=1e-3)


@pytest.mark.trains
def test_a_saved_cache_brings_its_edits_to_the_viewer_and_to_render(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def box():
        return mi.load_file(str(bundled_scene("cornell-box")), resx=24, resy=24)

    session, screen, _ = opened(box(), None, tmp_path, train_steps=60)
    session.edit(session.controls.materials[0], (10, 20, 250))
    session.edit(session.controls.lamps[0], 0.5)
    settle(session)
    session.save_cache()
    with pytest.warns(NeuralRadiosityWarning, match="budget"):
        again, other, _ = opened(box(), tmp_path / "cache-1.npz", tmp_path, train_steps=9)
    assert "budget" in again.message
    settle(again)
    assert_agrees(other.image, screen.image, 0.03)

    other.view = View((0.3, 0.2, 0.1), (0, 3, 0), (0, 0, 1), (48, 24))
    settle(again)
    flags = again.camera.flags(other.view).split()
    assert main(["render", "cornell-box", "--cache", "cache-1.npz", "-o", "a.exr", *flags]) == 0
    assert_agrees(
        regions(rgb(read_image("a.exr")), 8)[:4, :4], regions(other.image, 8)[:4, :4], 0.35
    )
    assert rgb(read_image("a.exr")).mean() == pytest.approx(other.image.mean(), rel=0.05)
    assert session.cache_for_command() == tmp_path / "cache-1.npz"


def test_stopping_further_training_leaves_the_finished_file(room_scene, room_cache_file, tmp_path):
    written = room_cache_file.read_bytes()
    session, _, _ = opened(room_scene, room_cache_file, tmp_path, train_steps=20)
    session.train_more()
    while session.trainer.steps < 305:
        session.tick()
    assert not session.keep_training()
    assert room_cache_file.read_bytes() == written
    settle(session)
    assert RadianceCache.load(room_cache_file).training["steps"] == 320


def test_a_material_of_one_number_is_grey():
    description = room()
    description["floor"]["bsdf"] = {"type": "diffuse", "reflectance": 0.5}
    materials = Controls(read_graph(mi.load_dict(description))).materials
    assert [each.name for each in materials if each.is_grey] == ["floor"]


@pytest.mark.trains
@pytest.mark.filterwarnings("default")
def test_a_lost_folder_gets_a_note_and_a_lost_file_is_written_again(
    room_scene, tmp_path, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (folder := tmp_path / "gone").mkdir()
    session, _, _ = opened(room_scene, folder / "run.npz", tmp_path, train_steps=100)
    shutil.rmtree(folder)
    settle(session)
    assert "The run was saved as" in session.message
    assert RadianceCache.load(next(tmp_path.glob("run-*.npz"))).training["steps"] == 100
    folder.mkdir()
    for _ in range(2):
        session.save_cache()
        (folder / "run.npz").unlink()


def test_a_picture_has_the_window_s_size_and_a_keyframe_can_go(
    room_scene, room_cache_file, tmp_path
):
    session, screen, _ = opened(room_scene, room_cache_file, tmp_path)
    screen.view = View((0, 0, 0), (0, 3, 0), (0, 0, 1), (320, 200))
    session.tick()
    assert (screen.state(session.version), screen.image.shape[1] < 320) == ("draft", True)
    session.save_picture(screen)
    assert rgb(read_image(tmp_path / "picture-1.exr")).shape == (200, 320, 3)
    settle(session)
    assert screen.state(session.version) == "done: 320x200, 64 spp"
    for _ in range(3):
        session.add_keyframe(screen)
    session.remove_keyframe()
    assert len(read_keyframes(tmp_path / "keyframes-1.json")) == 2


def test_a_camera_that_leaves_the_fog_is_out_of_it(room_cache):
    scene = mi.load_file(str(bundled_scene("foggy-hall")))
    camera = Camera(scene, scene.sensors()[0], room_cache.solution.bounds, media=True)
    inside, outside = (
        camera.aimed(View((0, 0, z), (0, 3, z), (0, 0, 1), (8, 8)), (8, 8)) for z in (0.01, 99)
    )
    assert inside.get_medium() is scene.sensors()[0].get_medium() is not None
    assert outside.get_medium() is None


@pytest.mark.parametrize(
    ("host", "origins", "accepted"),
    [
        ("127.0.0.1:8080", ["http://127.0.0.1:8080"], True),
        ("localhost:9000", ["http://localhost:9000"], True),  # through an SSH tunnel
        ("[::1]:8080", [], True),
        ("127.0.0.1:8080", ["http://127.0.0.1:3000"], False),
        ("127.0.0.1:8080", ["null"], False),
        ("other.test:8080", ["http://other.test:8080"], False),
    ],
)
def test_only_our_own_page_may_connect(host, origins, accepted):
    assert is_own_page([host], origins, "127.0.0.1") == accepted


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
                socket_address = address.replace("http", "ws")
                with pytest.raises(websockets.InvalidStatus, match="403"):
                    websockets.sync.client.connect(
                        socket_address, origin="http://other.test", proxy=None
                    )
            finally:
                viewer.send_signal(signal.SIGINT)
            _, errors = viewer.communicate(timeout=60)
    assert (viewer.returncode, errors) == (130, "neural-radiosity: stopped.\n")
    assert RadianceCache.load(tmp_path / "run.npz").training["interrupted"]
