"""Writes files so that a crash or a full disk never damages what was there."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .errors import NeuralRadiosityError

PathLike = str | os.PathLike
RETRY_SECONDS = (0, 0.05, 0.2, 0.75)  # before each attempt to replace a file

DRAFT_NAME = re.compile(r"\.draft-[0-9a-f]{8}(\.[^.]*)?")


class WriteError(NeuralRadiosityError):
    """A file could not be written, and whatever had its name is untouched."""


def _lock(file: BinaryIO) -> None:
    """Mark a draft as in use until it is closed or its process ends; raise OSError if it is."""
    if sys.platform != "win32":  # there, no open file can be deleted
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _sweep(folder: Path) -> None:
    """Delete the drafts that killed processes left behind."""
    for draft in folder.glob(".draft-*"):
        if DRAFT_NAME.fullmatch(draft.name) and draft.is_file():
            with contextlib.suppress(OSError):
                # A writer locks its draft just after making it, and before it holds anything.
                status = draft.stat()
                if status.st_size or time.time() - status.st_mtime > 60:
                    with open(draft, "rb+") as file:
                        _lock(file)
                    draft.unlink()


def _draft_of(path: Path) -> Path:
    # The suffix stays, because writers choose their format by it.
    return path.with_name(f".draft-{secrets.token_hex(4)}{path.suffix}")


def _cannot_write(path: PathLike, reason: object) -> WriteError:
    return WriteError(f"Cannot write '{path}': {reason}. Choose another path.")


def _rename(draft: Path, target: Path, name: PathLike) -> None:
    """Windows refuses this while another program, such as a virus scanner, has the target open."""
    for pause in RETRY_SECONDS:
        time.sleep(pause)
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
    raise _cannot_write(name, "another program holds it open, or it may not be replaced")


def require_writable(path: PathLike) -> None:
    """Refuse now a path that would fail after the work is done."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise _cannot_write(path, "it is a folder" if target.is_dir() else "it is not a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise _cannot_write(path, "it is read-only")
        if not target.parent.is_dir():
            raise _cannot_write(path, f"the folder '{target.parent}' does not exist")
        draft = _draft_of(target)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise _cannot_write(path, error.strerror) from error


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _cannot_write(path, error.strerror) from error
    require_writable(Path(path, "file"))
    return Path(path)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft path, which takes the place of ``path`` once it is written whole."""
    require_writable(path)
    target = Path(os.path.realpath(path))
    draft = _draft_of(target)
    try:
        _sweep(target.parent)
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):  # a file system without locks is never swept
                _lock(file)
            yield draft
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()
            _rename(draft, target, path)
    except OSError as error:
        raise WriteError(
            f"Cannot write '{path}': {error.strerror or error}. Free some space or choose another "
            "path; an earlier file of that name is untouched."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
