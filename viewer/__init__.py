"""The live viewer. Only ``page`` and ``private`` need viser."""
