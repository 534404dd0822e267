"""Repeats what is known against a cache from its training."""

from __future__ import annotations

from neural_radiosity.base.errors import warn
from neural_radiosity.base.files import PathLike

from .cache import RadianceCache


def load_and_vet(path: PathLike) -> RadianceCache:
    """Load a cache in order to render it."""
    cache = RadianceCache.load(path)
    warn_if_untrustworthy(cache)
    return cache


def warn_if_untrustworthy(cache: RadianceCache) -> None:
    record = cache.training
    ratio, error = record.get("brightness") or (1, 0)
    if not abs(ratio - 1) < 0.05 + 3 * error:
        warn(
            f"The cache {cache.name} is too {'dark' if ratio < 1 else 'bright'}: it holds "
            f"{ratio:.0%} of the light that traced paths find. Train it for longer."
        )
    if (held := record.get("light_held", 1)) < 0.9:
        warn(
            f"The cache {cache.name} has lost light: it holds at most {held:.0%} of what paths "
            "from the lamps find. Unless it needs a longer training, the cause is a small lamp "
            "behind a material that is part glass and part matte. Make that pure glass, or "
            "enlarge the lamp."
        )
    if record.get("interrupted"):
        warn(
            f"The training of the cache {cache.name} stopped before its end. "
            "Finish it with 'neural-radiosity train SCENE -o CACHE --resume'."
        )
