"""The radiance cache that users hold, and its file. Internal."""
