"""The ``neural-radiosity`` command."""

from .program import main

__all__ = ["main"]
