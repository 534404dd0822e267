"""Camera paths: the path tracer, its modes and layers, and the residuals that check the cache."""
