"""The viewer's page, which viser serves."""

from __future__ import annotations

import contextlib
import io
import math
import socket
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import viser

from neural_radiosity.animation.camera_path import look_at
from neural_radiosity.base.errors import NeuralRadiosityError
from neural_radiosity.transport.modes import MODES

from .camera import View
from .screen import Screen
from .session import Session

STATUS_SECONDS = 0.25  # between updates of the status line


class PrivateServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """A page can ask for a public tunnel even without the button. It gets none."""


def require_address(host: str) -> None:
    """viser tries the next port if one is busy, but waits for ever on a host that is not ours."""
    try:
        family, *_, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
        socket.create_server(address[:2], family=family).close()
    except (OSError, UnicodeError) as error:
        raise NeuralRadiosityError(
            f"Cannot listen on '{host}': {error}. Give --host an address of this machine."
        ) from None


class Page:
    def __init__(self, session: Session, host: str, port: int) -> None:
        self.session, self.screens, self.status_at = session, dict[int, Screen](), 0.0
        with contextlib.redirect_stdout(io.StringIO()):  # its banner
            server = self.server = PrivateServer(host, port, "neural-radiosity", verbose=False)
        server.gui.configure_theme(dark_mode=True, show_share_button=False, show_logo=False)
        start, camera = session.camera.start, server.initial_camera
        camera.position, camera.look_at, camera.up = np.array(
            [start.position, start.target, start.up]
        )
        camera.fov = 2 * math.atan(
            math.tan(math.radians(session.camera.fov) / 2) / session.camera.aspect
        )
        self._add_controls()
        self._add_scene_controls()
        server.on_client_connect(self._connect)
        server.on_client_disconnect(self._disconnect)

    def _on(self, control: Any, action: Callable[[Any], object]) -> None:
        async def changed(_: Any) -> None:
            self.session.later(lambda: action(control.value), kind=id(control))

        control.on_update(changed)

    def _button(self, label: str, action: Callable[[Screen], object]) -> None:
        async def clicked(event: Any) -> None:
            if (screen := self.screens.get(event.client_id)) is not None:
                self.session.later(partial(action, screen))

        self.server.gui.add_button(label).on_click(clicked)

    def _add_controls(self) -> None:
        gui, session = self.server.gui, self.session
        # Text fields, never Markdown: messages may quote the scene.
        self.status: Any = gui.add_text("Training", "", disabled=True)
        self.bar: Any = gui.add_progress_bar(0)
        self._on(gui.add_checkbox("Pause", False), partial(setattr, session, "paused"))
        modes = gui.add_dropdown("Mode", tuple(MODES), initial_value=session.mode)
        self._on(modes, lambda mode: session.redraw(mode=mode) if mode in tuple(MODES) else None)
        self._on(gui.add_slider("Exposure", -8, 8, 0.1, 0.0), session.expose)
        beside = gui.add_checkbox(
            f"Beside {session.baseline.name}", False, hint="On the right, at equal samples"
        )
        self._on(beside, lambda wanted: session.redraw(compares=bool(wanted)))
        self._button("Save picture", session.save_picture)
        self._button("Save cache", lambda _: session.save_cache())
        self._button("Add keyframe", session.add_keyframe)
        self.message: Any = gui.add_text("Note", "", multiline=True, disabled=True, visible=False)

    def _add_scene_controls(self) -> None:
        gui, session = self.server.gui, self.session
        with gui.add_folder("Lamps", expand_by_default=len(session.lamps) < 5):
            for lamp in session.lamps:
                self._on(gui.add_slider(lamp.name, 0, 4, 0.05, 1.0), partial(session.edit, lamp))
        with gui.add_folder("Materials", expand_by_default=len(session.materials) < 8):
            for each in session.materials:
                self._on(gui.add_rgb(each.name, each.colour()), partial(session.edit, each))

    async def _connect(self, client: viser.ClientHandle) -> None:
        def show(image: np.ndarray, at_rest: bool) -> None:
            if client.client_id in self.screens:  # the tab may have closed during the frame
                client.scene.set_background_image(image, "jpeg", jpeg_quality=95 if at_rest else 75)
                client.flush()

        screen = self.screens[client.client_id] = Screen(self.session.camera.start, show)

        async def moved(camera: viser.CameraHandle) -> None:
            position, target, up = (
                tuple(v.tolist()) for v in (camera.position, camera.look_at, camera.up_direction)
            )
            size = max(8, int(camera.image_width)), max(8, int(camera.image_height))
            with contextlib.suppress(ValueError):  # a view without a direction
                look_at(position, target, up)
                if (view := View(position, target, up, size)) != screen.view:
                    screen.view = view
                    self.session.wake.set()

        client.camera.on_update(moved)
        await moved(client.camera)
        self.session.later(partial(self.session.screens.append, screen))

    async def _disconnect(self, client: viser.ClientHandle) -> None:
        if (screen := self.screens.pop(client.client_id, None)) is not None:
            self.session.later(partial(self.session.screens.remove, screen))

    def update_status(self) -> None:
        if perf_counter() < self.status_at:
            return
        session, trainer = self.session, self.session.trainer
        self.status_at = perf_counter() + STATUS_SECONDS
        share = f"{trainer.progress:.0%}"
        state = "done" if trainer.done else "paused" if session.paused else share
        self.status.value, self.bar.value = f"{state}, step {trainer.steps}", 100 * trainer.progress
        self.message.value, self.message.visible = session.message, bool(session.message)

    def close(self) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self.server.stop()
