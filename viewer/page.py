"""The viewer's page, which viser serves."""

from __future__ import annotations

import contextlib
import io
import json
import math
import shlex
from collections.abc import Callable
from functools import partial
from importlib import resources
from time import perf_counter
from typing import Any

import numpy as np
import viser
from viser._messages import RunJavascriptMessage

from neural_radiosity.animation.camera_path import look_at
from neural_radiosity.camera.modes import MODES

from .camera import View
from .controls import Control
from .private import PrivateServer
from .screen import Screen
from .session import Session

STATUS_SECONDS = 0.25  # between updates of the status line
HELP = "Drag to orbit, right-drag to pan, and scroll to zoom. Fly with W, A, S, D, Q and E."
MODE_HELP = {
    "auto": "The cache, checked and corrected. The best picture.",
    "lhs": "The cache as it is.",
    "rhs": "One traced bounce, then the cache.",
    "unbiased": "Path tracing, helped by the cache. Noisy, but exact.",
}


class Page:
    def __init__(self, session: Session, host: str, port: int, command: str) -> None:
        """``command`` is the start of a command line that renders this scene."""
        self.command = command
        self.readouts = dict[int, tuple[Any, Any]]()
        self.session = session
        self.screens = dict[int, Screen]()
        self.status_at = 0.0
        with contextlib.redirect_stdout(io.StringIO()):  # its banner
            server = self.server = PrivateServer(host, port)
        server.gui.configure_theme(dark_mode=True, show_share_button=False, show_logo=False)
        start = session.camera.start
        camera = server.initial_camera
        camera.position, camera.look_at, camera.up = np.array(
            [start.position, start.target, start.up]
        )
        camera.fov = 2 * math.atan(
            math.tan(math.radians(session.camera.fov) / 2) / session.camera.aspect
        )
        self._run(resources.files(__package__).joinpath("page.js").read_text())
        self._add_controls()
        self._add_scene_controls()
        session.announce = self._show_message
        self._overlay()  # a tab that an earlier run left open still has that run's captions
        server.on_client_connect(self._connect)
        server.on_client_disconnect(self._disconnect)

    def _run(self, script: str) -> None:
        """In every tab, later ones too. viser has no public way to do this."""
        self.server._websock_server.queue_message(RunJavascriptMessage(source=script))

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
        gui = self.server.gui
        session = self.session
        gui.add_markdown(HELP)
        gui.add_button("Back to the start").on_click(self._go_home)
        # Text fields, never Markdown: messages may quote the scene.
        self.message: Any = gui.add_text("Note", "", multiline=True, disabled=True, visible=False)
        self.status: Any = gui.add_text("Training", "", disabled=True)
        self.bar: Any = gui.add_progress_bar(0)
        self._on(gui.add_checkbox("Pause", False), partial(setattr, session, "paused"))
        self._button("Train more", lambda _: session.train_more())
        self._add_picture_controls()
        self._button("Save picture", session.save_picture)
        self._button("Save cache", lambda _: session.save_cache())
        with gui.add_folder("Fly-through", expand_by_default=False):
            self.frame: Any = gui.add_checkbox("Mark its frame", False)
            self._on(self.frame, lambda _: self._overlay())
            self._button("Add keyframe", self._add_keyframe)
            self._button("Remove last keyframe", lambda _: session.remove_keyframe())

    def _add_picture_controls(self) -> None:
        gui = self.server.gui
        session = self.session
        modes = gui.add_dropdown("Mode", tuple(MODES), initial_value=session.mode)
        explanation = gui.add_markdown(MODE_HELP[session.mode])

        def set_mode(mode: str) -> None:
            if mode in tuple(MODES):
                explanation.content = MODE_HELP[mode]
                session.set_mode(mode)

        def compare(wanted: bool) -> None:
            session.set_compares(bool(wanted))
            self._overlay()

        self._on(modes, set_mode)
        reach = max(8, math.ceil(abs(session.tone_map.exposure)))
        stops = gui.add_slider("Exposure", -reach, reach, 0.1, session.tone_map.exposure)
        filmic = gui.add_checkbox("Filmic", session.tone_map.filmic, hint="Rolls highlights off")
        for control in (stops, filmic):
            self._on(control, lambda _: session.set_tone_map(stops.value, filmic.value))
        self._on(gui.add_checkbox(f"Beside {session.baseline.name}", False), compare)

    def _add_scene_controls(self) -> None:
        gui = self.server.gui
        session = self.session
        controls = self.session.controls
        handles: dict[Control, Any] = {}
        greys: dict[Control, Any] = {}
        with gui.add_folder("Lamps", expand_by_default=len(controls.lamps) < 5):
            for lamp in controls.lamps:
                value = lamp.initial() if lamp.value is None else lamp.value
                handles[lamp] = gui.add_slider(lamp.name, 0, max(4, value), 0.05, value)
        with gui.add_folder("Materials", expand_by_default=len(controls.materials) < 8):
            for each in controls.materials:
                colour = each.value or each.initial()
                if each.is_grey:
                    greys[each] = gui.add_slider(each.name, 0, 255, 1, colour[0], hint="Grey")
                else:
                    handles[each] = gui.add_rgb(each.name, colour)

        def set_grey(control: Control, level: int) -> None:
            session.edit(control, (level, level, level))

        for control, handle in handles.items():
            self._on(handle, partial(session.edit, control))
        for control, handle in greys.items():
            self._on(handle, partial(set_grey, control))

        def undo(_: Screen) -> None:
            # Setting a handle's value calls its ``_on``.
            for control, handle in handles.items():
                handle.value = control.initial()
            for control, handle in greys.items():
                handle.value = control.initial()[0]

        self._button("Undo all edits", undo)

    def _overlay(self) -> None:
        session = self.session
        captions = []
        if session.compares:
            captions = ["neural_radiosity", f"{session.baseline.name}, equal samples"]
        aspect = session.camera.aspect if self.frame.value else 0
        self._run(f"overlay({json.dumps(captions)}, {aspect})")

    def _add_keyframe(self, screen: Screen) -> None:
        self.session.add_keyframe(screen)
        self.frame.value = True

    async def _go_home(self, event: Any) -> None:
        camera = event.client.camera
        start = self.session.camera.start
        with event.client.atomic():
            camera.position = start.position
            camera.look_at = start.target
            camera.up_direction = start.up

    async def _connect(self, client: viser.ClientHandle) -> None:
        def show(image: np.ndarray, at_rest: bool) -> None:
            if client.client_id in self.screens:  # the tab may have closed during the frame
                client.scene.set_background_image(image, "jpeg", jpeg_quality=95 if at_rest else 75)
                client.flush()

        screen = self.screens[client.client_id] = Screen(self.session.camera.start, show)

        self.readouts[client.client_id] = (
            client.gui.add_text("Picture", "", disabled=True, order=self.status.order - 0.5),
            client.gui.add_text(
                "This view", "", multiline=True, hint="The command that renders it"
            ),
        )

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
        self.readouts.pop(client.client_id, None)
        if (screen := self.screens.pop(client.client_id, None)) is not None:
            self.session.later(partial(self.session.screens.remove, screen))

    def _show_message(self) -> None:
        message = self.session.message
        if message == self.message.value:
            return
        self.message.value = message
        self.message.visible = bool(message)
        self._run(f"showNote({json.dumps(message)})")
        self.server.flush()

    def update_status(self) -> None:
        if perf_counter() < self.status_at:
            return
        session = self.session
        trainer = self.session.trainer
        self.status_at = perf_counter() + STATUS_SECONDS
        share = f"{trainer.progress:.0%}"
        state = "done" if trainer.done else "paused" if session.paused else share
        self.status.value = f"{state}, step {trainer.steps}"
        self.bar.value = 100 * trainer.progress
        self._show_message()
        tone_map = session.tone_map
        cache = session.cache_for_command()
        flags = "" if cache is None else f" --cache {shlex.quote(str(cache))}"
        if tone_map.exposure:
            flags += f" --exposure {tone_map.exposure:g}"
        if tone_map.filmic:
            flags += " --filmic"
        if session.mode != "auto":
            flags += f" --mode {session.mode}"
        for client, (state_line, command) in list(self.readouts.items()):
            if (screen := self.screens.get(client)) is not None:
                state_line.value = screen.state(session.version)
                command.value = f"{self.command} {session.camera.flags(screen.view)}{flags}"

    def close(self) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self.server.stop()
