"""Pictures side by side, and convergence plots. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neural_radiosity.base.files import PathLike, replacing
from neural_radiosity.base.images import for_display

Panel = tuple[str, np.ndarray]  # a title, and radiance (H, W, 3) or a relative error (H, W)

PANEL_INCHES = 4.0  # the width of one picture
ERROR_RANGE = 0.5  # the relative error at the ends of the colour scale
METRICS = {"mse": "MSE", "mape": "MAPE", "relmse": "RelMSE"}


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _save(figure: Any, path: PathLike, dpi: float = 100) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=dpi)


def picture_grid(path: PathLike, rows: Sequence[Sequence[Panel]], caption: str = "") -> None:
    height, width = rows[0][0][1].shape[:2]
    columns = max(map(len, rows))
    row_inches = PANEL_INCHES * height / width + 0.6
    figure = _figure(columns * PANEL_INCHES, len(rows) * row_inches + 0.3 * bool(caption))
    grid = figure.subplots(len(rows), columns, squeeze=False)
    figure.get_layout_engine().set(rect=(0, 0, 1, 1 - 0.1 / figure.get_figheight()))
    for axes in grid.flat:
        axes.set_axis_off()
    for row, row_axes in zip(rows, grid, strict=True):
        for (title, image), axes in zip(row, row_axes, strict=False):
            axes.set_title(title, fontsize=10)
            if image.ndim == 3:
                axes.imshow(for_display(image))
            else:
                shown = axes.imshow(image, cmap="RdBu_r", vmin=-ERROR_RANGE, vmax=ERROR_RANGE)
                figure.colorbar(shown, ax=axes, shrink=0.7, label="relative error")
    if caption:
        figure.supxlabel(caption, fontsize=8)
    _save(figure, path, dpi=np.clip(1.03 * width / PANEL_INCHES, 100, 240))


def convergence_plot(path: PathLike, runs: Mapping[str, list[dict[str, Any]]]) -> None:
    """Each metric against steps and against time; solid for the LHS, dashed for the RHS."""
    figure = _figure(13, 7)
    grid = figure.subplots(2, len(METRICS))
    for row_axes, clock in zip(grid, ("steps", "seconds"), strict=True):
        for axes, (metric, name) in zip(row_axes, METRICS.items(), strict=True):
            for index, (label, rows) in enumerate(runs.items()):
                for mode, style in (("lhs", "o-"), ("rhs", "--")):
                    points = [(r[clock], r[metric]) for r in rows if r["mode"] == mode]
                    named = f"{label}, {mode.upper()}"
                    axes.plot(*zip(*points, strict=True), style, color=f"C{index}", label=named)
            axes.set(xlabel=clock, ylabel=name, yscale="log")
    grid[0, 0].legend(fontsize=8)
    _save(figure, path)


def illuminance_plan(
    path: PathLike, points: np.ndarray, lux: np.ndarray, up: int, spacing: float | None, unit: str
) -> None:
    """``points`` from above, in false colour. With a ``spacing``, they are a grid's cells."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import LogNorm, Normalize

    # These axes keep the scene's handedness.
    across, along = ((1, 2), (0, 2), (0, 1))[up]
    figure = _figure(7, 5.5)
    plan = points[:, [across, along]]
    axes = figure.subplots()
    top = max(lux.max(), 1e-9)
    low = max(np.quantile(lux, 0.05), top / 1000)
    # Daylight spans orders of magnitude.
    style: dict[str, Any] = {
        "cmap": "turbo",
        "norm": LogNorm(low, top, clip=True) if top > 20 * low else Normalize(0, top),
    }
    values = np.maximum(lux, 1e-30)
    if spacing is None:
        shown = axes.scatter(*plan.T, c=values, s=np.clip(40_000 / len(lux), 4, 120), **style)
    else:
        cells = plan[:, None] + spacing / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        shown = axes.add_collection(PolyCollection(cells, array=values, edgecolors="face", **style))
        axes.autoscale_view()
    axes.set(xlabel="xyz"[across], ylabel="xyz"[along], aspect="equal")
    if up == 1:
        axes.invert_yaxis()
    figure.colorbar(shown, label=unit)
    _save(figure, path)
