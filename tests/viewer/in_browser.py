"""The viewer in Chromium. Run it by name. It needs the 'browser' extra, and chromium on PATH."""

import io
import re
import shutil
import signal
import subprocess
import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from neural_radiosity.scenes import bundled_scene

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
MARKUP = "<b>[x](y)</b>"


@pytest.fixture
def address(tmp_path):
    escaped = MARKUP.replace("<", "&lt;")
    text = bundled_scene("cornell-box").read_text().replace('"green"', f'"{escaped}"')
    (tmp_path / "room.xml").write_text(text)
    command = [sys.executable, "-m", "neural_radiosity.cli", "view", "room.xml", "--port", "0"]
    with subprocess.Popen(
        [*command, "--steps", "150"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as viewer:
        try:
            viewer.stdout.readline()
            yield re.search(r"http://\S+", viewer.stdout.readline())[0]
        finally:
            viewer.send_signal(signal.SIGINT)
        assert viewer.wait(60) == 130


def picture(page):
    return plt.imread(
        io.BytesIO(page.screenshot(clip={"x": 0, "y": 0, "width": 450, "height": 500}))
    )[..., :3]


def shows_the_red_wall(page):
    return picture(page)[250, 230] @ (1, -2, 0) > 0.1


def field_values(page):
    return page.eval_on_selector_all("input, textarea", "all => all.map(each => each.value)")


def eventually(page, condition):
    for _ in range(120):
        if condition():
            return
        page.wait_for_timeout(500)
    raise AssertionError("the page never showed it")


def test_it_loads_a_drag_moves_it_and_controls_act(address, tmp_path):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page, second = (browser.new_page(viewport={"width": 900, "height": 500}) for _ in range(2))
        for each in (page, second):
            each.goto(address)
            each.wait_for_url(re.compile("fixedDpr"))
            eventually(each, partial(shows_the_red_wall, each))
        second.close()
        eventually(page, lambda: "done, step 150" in field_values(page))
        assert page.get_by_text(MARKUP, exact=True).count() == 1

        def view():
            (command,) = {text for text in field_values(page) if "--look-at" in text}
            return np.float64(command.split("--look-at ")[1].split()[0].split(","))

        before, first_view = picture(page), view()
        assert np.median(before) > 0.05
        page.mouse.move(300, 250)
        page.mouse.down()
        page.mouse.move(340, 260, steps=4)
        page.mouse.up()
        eventually(page, lambda: np.abs(picture(page) - before).mean() > 0.02)

        page.get_by_role("button", name="Save picture").click()
        eventually(page, (tmp_path / "view" / "picture-1.exr").exists)
        assert page.title() == "neural-radiosity"
        assert plt.imread(tmp_path / "view" / "picture-1.png").shape[:2] == (500, 900)

        def hold(key):
            page.keyboard.press(key, delay=600)
            page.wait_for_timeout(1500)

        page.wait_for_timeout(1500)
        moved = view()
        page.get_by_role("slider").first.focus()
        hold("ArrowRight")
        assert np.allclose(view(), moved, atol=1e-3)
        page.locator("[role=combobox][value=auto]").click()
        page.get_by_role("option", name="lhs").click()
        hold("w")
        eventually(page, lambda: not np.allclose(view(), moved, atol=0.05))
        assert "lhs" in field_values(page)
        page.get_by_role("button", name="Back to the start").click()
        eventually(page, lambda: np.allclose(view(), first_view, atol=0.01))

        page.get_by_label("Beside path").click()
        page.get_by_text("path, equal samples").wait_for()
        page.get_by_text("Fly-through").click()
        page.get_by_role("button", name="Add keyframe").click()
        page.locator("#frame").wait_for()
        page.get_by_role("slider").last.focus()  # the lamp's
        page.screenshot(path=tmp_path / "page.png")  # to look at
        page.keyboard.press("Home")
        eventually(page, lambda: np.median(picture(page)) < 0.01)
        page.get_by_role("button", name="Undo all edits").click()
        eventually(page, partial(shows_the_red_wall, page))
        browser.close()
