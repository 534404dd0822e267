"""Keeps a solution up to date with edits of its scene."""
