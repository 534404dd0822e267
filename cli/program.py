"""Chooses the subcommand, and turns faults and signals into messages and exit codes."""

from __future__ import annotations

import argparse
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from time import perf_counter
from typing import Any, NoReturn

from tqdm import tqdm

from neural_radiosity import NeuralRadiosityError, __version__

from . import bake, check, compare, demo, flythrough, illuminance, info, render, train, view

PROGRAM = "neural-radiosity"
COMMANDS = (demo, view, train, render, flythrough, illuminance, bake, compare, info, check)


class Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Before Python 3.14, argparse takes a list such as "-1,2" for an unknown flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message}. See '{self.prog} --help'.\n")


class Terminated(BaseException):
    """SIGTERM, as ``KeyboardInterrupt`` is Ctrl-C."""


def build_parser() -> Parser:
    parser = Parser(
        prog=PROGRAM, description="Solve a Mitsuba scene's light once, then render any view of it."
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in COMMANDS:
        summary = (module.__doc__ or "").partition("\n")[0]
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _report(message: object, *details: Any, kind: str = "warning") -> None:
    tqdm.write(f"{PROGRAM}: {kind}: {message}", file=sys.stderr)


def _terminate(*details: Any) -> NoReturn:
    raise Terminated


def main(argv: Sequence[str] | None = None) -> int:
    began = perf_counter()
    args = build_parser().parse_args(argv)
    args.began = began
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _report  # type: ignore[assignment]
            args.run(args)
    except (NeuralRadiosityError, OSError) as error:
        _report(error, kind="error")
        return 1
    except MemoryError:
        _report("Out of memory. Lower the image size or the batch size.", kind="error")
        return 1
    except (KeyboardInterrupt, Terminated) as stop:
        print(f"{PROGRAM}: stopped.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
