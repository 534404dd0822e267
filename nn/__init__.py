"""Encodings and networks. Internal."""
