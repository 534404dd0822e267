"""Checks a solution against paths that do not read its networks."""
