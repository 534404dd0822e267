"""Encodings, networks, the radiance cache and its file. Internal."""
