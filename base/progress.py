"""Progress bars that suit a terminal, a log file and a notebook."""

from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(title: str, **options: Any) -> tqdm:
    """One that runs from 0 to 1."""
    # A notebook shows a bar like a terminal does, but paints standard error red.
    in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
    return tqdm(
        file=sys.stdout if in_notebook else None,
        desc=title,
        total=1.0,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
        mininterval=0.25 if in_notebook or sys.stderr.isatty() else 5,
        miniters=0,
        **options,
    )
