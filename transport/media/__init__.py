"""Participating media: collisions, tracking, phase functions, and the medium around a point."""
