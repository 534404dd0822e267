"""Recognises the scene that a cache was trained for."""
