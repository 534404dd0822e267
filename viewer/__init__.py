"""The live viewer. Only ``page`` needs viser."""
