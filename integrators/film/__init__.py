"""Turns camera paths into an image: sample layout, adaptive sampling, filters and tiles."""
