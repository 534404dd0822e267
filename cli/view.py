"""Walk through a scene in the browser while its light is being solved."""

from __future__ import annotations

import argparse
import importlib.util
import shlex
from pathlib import Path

from neural_radiosity import NeuralRadiosityError
from neural_radiosity.base.files import require_writable
from neural_radiosity.base.images import ToneMap
from neural_radiosity.options import Options
from neural_radiosity.plugin import pick_sensor
from neural_radiosity.train.run import deferred_signals
from neural_radiosity.viewer.session import Session

from . import arguments
from .render import scene_options

IDLE_SECONDS = 0.05  # the longest that an idle viewer takes to notice a signal


def port_number(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"expected a port from 0 to 65535, not '{text}'")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scene", metavar="SCENE", help=arguments.SCENE_HELP)
    parser.add_argument("--cache", help="a cache to show, to go on training, or to write")
    parser.add_argument(
        "--port", type=port_number, default=8080, metavar="N", help="(default: 8080)"
    )
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)"
    )
    parser.add_argument(
        "--sensor", type=arguments.integer_from(0), help="index of the sensor to start at"
    )
    parser.add_argument(
        "-o",
        "--output",
        default="view",
        metavar="DIR",
        help="for what the page saves (default: view)",
    )
    arguments.add_tone_arguments(parser)
    arguments.add_setting_arguments(parser.add_argument_group("training"), ["time", "steps"])
    arguments.add_mitsuba_arguments(parser)


def open_session(args: argparse.Namespace) -> Session:
    scene = arguments.open_scene(args, repeat_edits=False)  # the session does that
    options = scene_options(scene) | arguments.given_budget(args)
    file = args.cache or options.get("cache")
    if file and not Path(file).exists():
        require_writable(file)
    named = args.sensor is not None or scene.sensors()
    home = pick_sensor(scene, args.sensor or 0) if named else None
    print("Preparing the scene.", flush=True)
    return Session(
        scene,
        home,
        Path(file) if file else None,
        Path(args.output),
        Options(**options),
        ToneMap(args.exposure, args.filmic),
    )


def render_command(args: argparse.Namespace) -> str:
    words = ["neural-radiosity", "render", args.scene, "-o", "view.png"]
    words += [word for key, value in args.defines for word in ("-D", f"{key}={value}")]
    for flag, value in (("-m", args.variant), ("--sensor", args.sensor)):
        if value:
            words += [flag, str(value)]
    return shlex.join(words)


def run(args: argparse.Namespace) -> None:
    if importlib.util.find_spec("viser") is None:
        raise NeuralRadiosityError(
            "The viewer needs viser. Install it with \"pip install '.[viewer]'\" in a clone, or "
            "with 'pip install viser'."
        )
    from neural_radiosity.viewer.page import Page
    from neural_radiosity.viewer.private import require_address

    require_address(args.host)
    session = open_session(args)
    with deferred_signals() as signals:
        page = Page(session, args.host, args.port, render_command(args))
        try:
            port = page.server.get_port()
            host = f"[{args.host}]" if ":" in args.host else args.host
            if args.port not in (0, port):
                print(f"Port {args.port} is busy.")
            print(f"Open http://{host}:{port} in a browser. Ctrl-C ends the viewer.", flush=True)
            while not signals:
                if not session.tick():
                    session.wake.wait(IDLE_SECONDS)
                page.update_status()
        finally:
            page.close()
            if session.keep_training():
                print(f"Saved {session.file} at step {session.trainer.steps}.")
