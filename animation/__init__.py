"""Fly-throughs: camera paths, their frames, and video files."""
