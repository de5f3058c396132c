"""An occupancy map's answers as arrays and as grids of any cell size: what the command line writes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..occupancy.raster import CellState, OccupancyGrid, states_of
from .occupancy_map import OccupancyMap

Progress = Callable[[int, int], object] | None

_PART = 20_000
_MARGIN = 4  # cells


class OccupancyAnswers(NamedTuple):
    """Each is (n,). `state` holds the lower-case names of `CellState`; `mean` and `std` are the latent field's."""

    probability: np.ndarray
    state: np.ndarray
    mean: np.ndarray
    std: np.ndarray


@torch.no_grad()
def occupancy_answers(gp: OccupancyMap[Any], x: np.ndarray, progress: Progress = None) -> OccupancyAnswers:
    """Each part is compact, so that few windows are factorised twice."""
    result, parts, done = np.empty((4, len(x))), [np.arange(len(x))], 0
    while parts:
        rows = parts.pop()
        if len(rows) > _PART:
            parts += np.array_split(rows[np.argsort(x[rows, np.ptp(x[rows], axis=0).argmax()], kind="stable")], 2)
            continue
        latent = gp(x[rows])
        probability = gp._probability(latent)
        columns = probability, states_of(probability, gp._seen(latent)), latent.mean, latent.variance.sqrt()
        result[:, rows] = [column.cpu().numpy() for column in columns]
        done += len(rows)
        if progress:
            progress(done, len(x))
    names = np.array([state.name.lower() for state in CellState], object)
    return OccupancyAnswers(result[0], names[result[1].astype(int)], result[2], result[3])


def measured_area(gp: OccupancyMap[Any]) -> np.ndarray:
    """(2, d), with a margin that keeps the walls at its edge whole."""
    assert gp.bounds is not None
    return gp.bounds.cpu().numpy() + _MARGIN * gp.resolution * np.array([[-1], [1]])


def cells(gp: OccupancyMap[Any], area: np.ndarray, side: float, flat: bool, progress: Progress = None) -> OccupancyGrid:
    """`gp.grid`, and `flattened` if asked. Cells wider than the map's are `pooled` from finer ones, since a wall could
    pass between their centres."""
    factor = max(math.ceil(side / gp.resolution - 1e-6), 1)
    wide = (area[0] < area[1]) & (np.arange(area.shape[1]) < (2 if flat else 3))
    first = np.floor(area[0] / side + 1e-6)
    whole = np.stack([first, np.maximum(np.ceil(area[1] / side - 1e-6), first + 1)]) * side
    grid = gp.grid(np.where(wide, whole, area), side / factor, progress)
    if flat and area.shape[1] == 3:
        grid = grid.flattened()
    coarse = pooled(grid, factor)
    # A cut through a volume stays centred on its level.
    origin = np.where(wide, whole[0], area[0] - side / 2)[: grid.state.dim()]
    return OccupancyGrid(tuple(origin.tolist()), side, coarse.probability, coarse.state, coarse.information)


def pooled(grid: OccupancyGrid, factor: int) -> OccupancyGrid:
    """Cells `factor` times as wide. Each takes its likeliest seen part, as a column does in `flattened`."""
    if factor == 1:
        return grid

    def most(values: Tensor) -> Tensor:
        pool = torch.nn.functional.max_pool2d if values.dim() == 2 else torch.nn.functional.max_pool3d
        return pool(values[None].float(), [min(factor, count) for count in values.shape], ceil_mode=True)[0]

    state = most(grid.state).to(torch.int8)
    probability = torch.where(state == CellState.UNSEEN, 0.5, most(grid.probability * (grid.state != CellState.UNSEEN)))
    return OccupancyGrid(grid.origin, grid.resolution * factor, probability, state, most(grid.information))
