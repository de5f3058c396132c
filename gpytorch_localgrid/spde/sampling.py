"""A lattice for given measurements: about as fine as they are dense, and through them if they lie on a grid."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .spacing import LatticeOptions

# By dimension: the nodes that any data get, those that each measurement adds, and the most in all.
_NODES = {1: (4_000, 4, 2_000_000), 2: (10_000, 3, 1_200_000)}
_FINEST = 0.2  # a step, over the distance between neighbouring measurements
_GAP = 32  # about the knots that a wide gap on an axis takes
_ACROSS = 4  # cells across a strip, however narrow
_SAMPLE = 20_000


def layout_from_data(
    x: np.ndarray, options: LatticeOptions, aspect: Sequence[float] | None = None, coarsening: float = 1.0
) -> tuple[list[float], list[float]]:
    """The origin and the steps for (n, d) positions. A spacing in the options is kept.

    Args:
        aspect: the proportions of a cell. By default it is square.
        coarsening: how many times as wide to make the cells.
    """
    dims, values = x.shape[1], [np.unique(column) for column in x.T]
    grids = [_grid_step(own) if dims == 1 or 2 * len(own) < len(x) else None for own in values]
    origin = [float(own[0]) if grid else 0.0 for own, grid in zip(values, grids, strict=True)]
    if options.spacing:
        return origin, list(options.spacing)
    shape = np.ones(dims) if aspect is None else np.asarray(aspect, float)
    fixed, each, most = _NODES[dims]
    gaps, spans = [np.diff(own) for own in values], np.array([np.ptp(own) or math.inf for own in values])

    def steps_of(size: float) -> np.ndarray:
        return np.minimum(size * shape, spans / _ACROSS)

    def nodes(size: float) -> float:
        axes = zip(gaps, steps_of(size), options.period, strict=True)
        return math.prod(p / step if p else 1 + np.minimum(own / step, _GAP).sum() for own, step, p in axes)

    size = _FINEST * neighbour_distance(x / shape)
    while nodes(size) > min(fixed + each * len(x), most) and (size * shape < spans / _ACROSS).any():
        size *= 1.05
    steps = steps_of(size * coarsening).tolist()
    return origin, [
        _on_grid(step, grid) if grid else float(f"{step:.2g}") for step, grid in zip(steps, grids, strict=True)
    ]


def neighbour_distance(x: np.ndarray) -> float:
    """The median distance from a position to the nearest other one; 1 if all are the same."""
    rows = np.unique(x @ np.array([1, 1j])[: x.shape[1]])  # far quicker than unique rows
    if len(rows) < 2:
        return 1.0
    points = np.stack([rows.real, rows.imag], 1)
    return float(np.median(KDTree(points).query(points[:: len(points) // _SAMPLE + 1], 2)[0][:, 1]))


def _grid_step(values: np.ndarray) -> float | None:
    """The step of which sorted, distinct values are multiples, up to the rounding of a text file."""
    if len(values) < 3:
        return None
    gaps = np.diff(values)
    counts = np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    step = (values[-1] - values[0]) / counts.sum()
    return float(step) if np.abs(np.cumsum(counts * step - gaps)).max() < 0.02 * step else None


def _on_grid(step: float, grid: float) -> float:
    """A whole fraction or a whole multiple of the grid's step."""
    return grid / math.floor(grid / step * (1 + 1e-6)) if step < grid else grid * round(step / grid)


def plaid(points: np.ndarray, share: float, bands: int) -> np.ndarray:
    """About this share of the rows: those in a few bands on each axis, which a small lattice covers at full detail."""
    rows = np.arange(len(points))
    for axis in np.argsort(-np.ptp(points, axis=0)):
        ranks = np.searchsorted(np.sort(points[rows, axis]), points[rows, axis]) * bands / len(rows)
        kept = np.abs(ranks % 1 - 0.5) <= share ** (1 / points.shape[1]) / 2
        rows = rows[kept] if kept.any() else rows
    return rows
