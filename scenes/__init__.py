"""Scenes: the bundled ones, and loading, bounding and recognising any."""

from .loading import bundled_scene

__all__ = ["bundled_scene"]
