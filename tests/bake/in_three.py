"""Baked files in Khronos's validator and in three.js. Run it by name.

It needs the 'browser' extra, and chromium and npm on PATH.
"""

import functools
import http.server
import io
import json
import shutil
import subprocess
import threading
from pathlib import Path

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np
import pytest
from helpers import MASK, assert_agrees, film, place, render, rgb, room, train
from playwright.sync_api import sync_playwright

from neural_radiosity.bake.baker import bake
from neural_radiosity.base.images import from_display
from neural_radiosity.scenes.snapshot import SceneSnapshot

PAGE = Path(__file__).parents[2] / "examples" / "walk_through.html"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
VALIDATE = """require("gltf-validator")
    .validateBytes(new Uint8Array(require("fs").readFileSync("room.glb")))
    .then(report => console.log(JSON.stringify(report.issues)))"""
SIZE = 256
THREE = "three@0.180.0"

pytestmark = pytest.mark.trains


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run(["npm", "install", "--prefix", folder, THREE, "gltf-validator"], check=True)
    shutil.copy(PAGE, folder)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}/{PAGE.name}?file=room.glb"
        server.shutdown()


@pytest.fixture
def page(site):
    """It gets three.js from the site's folder, and not from the internet."""

    def serve(route):
        inside = route.request.url.partition(THREE + "/")[2]
        route.fulfill(path=site[0] / "node_modules" / "three" / inside)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = browser.new_page(viewport={"width": SIZE, "height": SIZE})
        page.route("https://**/*", serve)
        yield page
        browser.close()


def screenshot(page):
    page.wait_for_selector("body[data-ready]", timeout=120_000)
    picture = page.screenshot(style="#panel { display: none }")
    return from_display(plt.imread(io.BytesIO(picture))[..., :3])


def assert_valid(scene, cache, folder):
    bake(SceneSnapshot(scene), cache.solution, folder / "room.glb", 0.0, progress=False)
    issues = json.loads(subprocess.check_output(["node", "-e", VALIDATE], cwd=folder))
    assert issues["numErrors"] + issues["numWarnings"] == 0, issues["messages"]


def test_a_matte_scene_looks_as_it_renders_and_keys_walk_into_it(site, page):
    description = room(bulb={"type": "point", "position": (-1, 2, 1), "intensity": rgb(2)})
    description["sensor"]["film"] = film(SIZE)
    texels = mi.Bitmap(np.random.default_rng(0).uniform(0.1, 0.8, (64, 64, 3)).astype(np.float32))
    description["floor"]["bsdf"]["reflectance"] = {"type": "bitmap", "bitmap": texels, "raw": True}
    scene = mi.load_dict(description)
    assert_valid(scene, cache := train(scene), site[0])
    page.goto(PAGE.as_uri())
    page.get_by_text("Choose or drop").wait_for()
    page.set_input_files("#picker", site[0] / "room.glb")
    assert_agrees(screenshot(page), np.minimum(render(scene, cache), 1))

    def share_of_the_ball():
        red, _, blue = np.moveaxis(screenshot(page), -1, 0)
        return np.mean(red > 2 * blue)

    before = share_of_the_ball()
    page.keyboard.down("w")
    for _ in range(4):  # a step for each frame, however slowly they are drawn
        page.wait_for_timeout(250)
        page.evaluate("new Promise(requestAnimationFrame)")
    page.keyboard.up("w")
    nearer = share_of_the_ball()
    page.mouse.wheel(0, -300)
    page.wait_for_timeout(500)
    assert share_of_the_ball() > 1.3 * nearer > 1.3**2 * before


def test_a_missing_file_is_named(site, page):
    page.goto(site[1].replace("room.glb", "absent.glb"))
    page.get_by_text("Cannot open absent.glb").wait_for()
    assert page.locator("body[data-ready]").count() == 0


@pytest.mark.filterwarnings("ignore:The")
def test_glass_mirrors_and_cut_outs_are_valid(site):
    holes = MASK | {"opacity": {"type": "checkerboard", "color0": 0.0, "color1": 1.0}}
    description = room(veil={"type": "disk", "to_world": place((1, 1, 0), 0.3), "bsdf": MASK})
    description["ball"]["bsdf"], description["floor"]["bsdf"] = {"type": "dielectric"}, holes
    description["wall"]["bsdf"] = {"type": "conductor", "material": "Au"}
    scene = mi.load_dict(description)
    assert_valid(scene, train(scene, 3), site[0])
