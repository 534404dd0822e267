"""Runs a trainer to its end, with checkpoints."""

from __future__ import annotations

import contextlib
import secrets
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from neural_radiosity.base.errors import NeuralRadiosityError, warn
from neural_radiosity.base.files import PathLike, WriteError, require_writable
from neural_radiosity.base.progress import progress_bar
from neural_radiosity.cache.file import write_archive
from neural_radiosity.cache.radiance_cache import RadianceCache, to_archive

from .optimizer import Optimizer
from .record import Record

# The time between checkpoints doubles from the first to the longest.
FIRST_CHECKPOINT_SECONDS = 2.0
LONGEST_CHECKPOINT_SECONDS = 15.0


class Run(Protocol):
    """What ``run_to_end`` needs of a trainer."""

    record: Record

    @property
    def progress(self) -> float: ...
    def step(self) -> float: ...
    def verify(self) -> float: ...
    def save(self, path: PathLike) -> None: ...


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM in the yielded list, and deliver the first on leaving."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) not in (None, signal.SIG_IGN)
    }
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])


def _checkpoint(trainer: Run, path: Path) -> None:
    try:
        trainer.save(path)
    except WriteError as error:
        warn(f"Training goes on without a checkpoint. {error}")


def save_or_keep(trainer: Run, path: Path) -> None:
    """Save to ``path``, or else keep the run wherever that is possible."""
    try:
        trainer.save(path)
    except WriteError as error:
        for folder in (path.parent, Path(tempfile.gettempdir())):
            spare = folder / f"{path.stem}-{secrets.token_hex(4)}.npz"
            with contextlib.suppress(WriteError):
                trainer.save(spare)
                raise NeuralRadiosityError(f"{error} The run was saved as '{spare}'.") from error
        raise


def run_to_end(
    trainer: Run,
    path: PathLike | None,
    progress: bool,
    callback: Callable[[Any, float], None] | None,
) -> None:
    if path is not None:
        require_writable(path)
        path = Path(path).absolute()
    is_hidden = not progress or trainer.progress >= 1
    bar = progress_bar("Training", initial=trainer.progress, disable=is_hidden)
    interval = FIRST_CHECKPOINT_SECONDS
    checkpoint = perf_counter() + interval
    with deferred_signals() as signals, bar:
        while trainer.progress < 1 and not signals:
            loss = trainer.step()
            began = perf_counter()
            bar.set_postfix_str(f"step {trainer.record.steps}, loss {loss:.3g}", refresh=False)
            bar.update(trainer.progress - bar.n)
            if callback is not None:
                callback(trainer, loss)
            if path is not None and began > checkpoint:
                _checkpoint(trainer, path)
                interval = min(2 * interval, LONGEST_CHECKPOINT_SECONDS)
                checkpoint = perf_counter() + interval
            trainer.record.spend(perf_counter() - began)
        bar.close()
        try:
            if not signals:
                trainer.verify()
        finally:  # a warning may have been turned into an error
            if path is not None:
                save_or_keep(trainer, path)


def save_run(path: PathLike, cache: RadianceCache, optimizer: Optimizer, done: bool) -> None:
    archive = to_archive(cache)
    archive.header["training"] = cache.training | {"interrupted": not done}
    archive.arrays |= {f"optimizer/{key}": np.array(x) for key, x in optimizer.state().items()}
    write_archive(path, archive)
