"""Compare a variant with Mitsuba's own integrators, and print a report for a bug report."""

from __future__ import annotations

import argparse
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor

import drjit as dr
import mitsuba as mi

from neural_radiosity import NeuralRadiosityError, __version__

from . import arguments
from .comparisons import COMPARISONS, Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", nargs="+", choices=tuple(COMPARISONS), help="run these checks (default: all)"
    )
    arguments.add_variant_arguments(parser)


def _compare(name: str, args: argparse.Namespace) -> Result:
    arguments.set_variant(args)
    return COMPARISONS[name]()


def _in_own_process(name: str, args: argparse.Namespace) -> Result:
    """A fault of a driver or a compiler may end the process, and must not end the report."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_compare, name, args).result()
        except Exception as error:  # whatever went wrong belongs in the report
            return Result(False, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")


def run(args: argparse.Namespace) -> None:
    arguments.set_variant(args)
    print(f"neural-radiosity {__version__}, Mitsuba {mi.__version__}, Dr.Jit {dr.__version__}")
    print(f"{mi.variant()}, Python {platform.python_version()}, {platform.platform()}", flush=True)
    failed = []
    for name in args.only or COMPARISONS:
        result = _in_own_process(name, args)
        print(f"{'ok' if result.passed else 'FAILED':<8}{name:<12}{result.details}", flush=True)
        if not result.passed:
            failed.append(name)
    if failed:
        raise NeuralRadiosityError(f"These checks failed: {', '.join(failed)}.")
