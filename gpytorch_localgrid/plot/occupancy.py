"""Pictures of an occupancy map: its cells, their information, and a volume seen along its axes."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..occupancy.raster import FREE_BELOW, OCCUPIED_ABOVE, CellState, OccupancyGrid
from .axes import label_axes

# A hue, because every grey is a probability.
_UNSEEN = "#b4cfe6"
_MOST_CELLS, _LEAST_DPI = 2000, 120


def occupancy_figure(
    plan: OccupancyGrid, volume: OccupancyGrid | None = None, heights: tuple[float, float] | None = None
) -> Figure:
    """Save it at its own dpi, which gives each cell of the plan a whole number of pixels.

    Args:
        plan: a 2-D grid.
        volume: the 3-D grid that the plan is a part of.
        heights: the least and greatest z of that part, which are equal for a cut.
    """
    plan = plan._coarser(math.ceil(max(plan.state.shape) / _MOST_CELLS))
    across, up = plan.state.shape
    rows, width = (2, 11.0) if across > 2.5 * up else (1, 5.2)  # a long, low map gets its panels one above the other
    sizes = [rows * (float(np.clip(width * up / across, 1.6, 7)) + 1.0)] + [4.4] * (volume is not None)
    figure = Figure(figsize=(13.5, sum(sizes)), layout="constrained")
    parts = figure.subfigures(len(sizes), height_ratios=sizes, squeeze=False)[:, 0]
    first, second = parts[0].subplots(rows, 2 // rows)
    where = "" if heights is None else _named(*heights)
    _occupancy(first, plan, where)
    _information(second, plan, where)
    if volume is not None:
        _views(parts[1], volume, heights)

    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    cells_per_inch = across * figure.dpi / first.get_window_extent().width
    figure.set_dpi(cells_per_inch * math.ceil(_LEAST_DPI / cells_per_inch) if cells_per_inch > 20 else _LEAST_DPI)
    return figure


def _named(low: float, high: float) -> str:
    return f" at z = {low:.7g}" if low == high else f" from z = {low:.7g} to {high:.7g}"


def _occupancy(axes: Any, plan: OccupancyGrid, where: str) -> None:
    drawn = _cells(axes, plan, (0, 1), _seen(plan, plan.probability.cpu().numpy()), "gray_r", Normalize(0, 1), _UNSEEN)
    bar = _bar(axes, drawn, "probability of being occupied")
    bar.set_ticks([0, FREE_BELOW, OCCUPIED_ABOVE, 1], labels=["0", f"{FREE_BELOW}", f"{OCCUPIED_ABOVE}", "1"])
    axes.set_title(f"Occupancy{where}, in cells of {plan.resolution:.4g}")
    shades = {"unseen": _UNSEEN, "free": "1", "uncertain": "0.58", "occupied": "0"}
    keys = [Patch(facecolor=shade, edgecolor="0.3", label=name) for name, shade in shades.items()]
    axes.figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)


def _information(axes: Any, plan: OccupancyGrid, where: str) -> None:
    values = _seen(plan, plan.information.cpu().numpy())
    least, most = np.quantile(values.compressed(), [0.001, 0.999]) if values.count() else (1, 10)
    drawn = _cells(axes, plan, (0, 1), values, "magma", LogNorm(least, max(most, 10 * least)), _UNSEEN)
    _bar(axes, drawn, "information")
    axes.set_title(f"Information{where}")


def _views(figure: Any, volume: OccupancyGrid, heights: tuple[float, float] | None) -> None:
    """Like X-rays, so that a wall or a ceiling does not hide what is behind it."""
    occupied = (volume.state == CellState.OCCUPIED).cpu().numpy()
    counts = [occupied.sum(axis) for axis in range(3)]
    scale = LogNorm(0.5, max(10, *(count.max() for count in counts)))
    pairs = {2: (0, 1), 1: (0, 2), 0: (1, 2)}
    widths = [max(occupied.shape[across], max(occupied.shape) / 3) for across, _ in pairs.values()]
    for axes, (along, shown) in zip(figure.subplots(1, 3, width_ratios=widths), pairs.items(), strict=True):
        drawn = _cells(axes, volume, shown, np.ma.masked_equal(counts[along], 0), "YlOrBr", scale, "white")
        axes.set_title(f"Occupied voxels along {'xyz'[along]}")
        for height in set(heights if heights and along != 2 else ()):
            axes.axhline(height, color="tab:blue", linestyle="--", linewidth=1)
    _bar(axes, drawn, "voxels in line").ax.yaxis.set_major_formatter("{x:g}")


def _seen(grid: OccupancyGrid, values: np.ndarray) -> np.ma.MaskedArray:
    return np.ma.masked_array(values, (grid.state == CellState.UNSEEN).cpu().numpy())


def _cells(
    axes: Any, grid: OccupancyGrid, shown: tuple[int, int], values: np.ndarray, colours: str, scale: Normalize,
    blank: str,
) -> Any:  # fmt: skip
    """`values` are indexed by the two `shown` axes of the grid."""
    extent = [grid.origin[axis] + end * grid.resolution for axis in shown for end in (0, grid.state.shape[axis])]
    palette = colormaps[colours].with_extremes(bad=blank)
    drawn = axes.imshow(values.T, palette, scale, origin="lower", extent=extent, interpolation="nearest")
    axes.set(xlim=extent[:2], ylim=extent[2:])
    label_axes(axes, "xyz"[shown[0]], "xyz"[shown[1]])
    return drawn


def _bar(axes: Any, drawn: Any, label: str) -> Any:
    return axes.figure.colorbar(drawn, ax=axes, label=label, shrink=0.85)
