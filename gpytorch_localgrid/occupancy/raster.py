"""An occupancy map's answers on a regular grid, and the frontiers in it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .._errors import MapSizeError, format_bytes

# The thresholds that ROS's map_server uses.
FREE_BELOW, OCCUPIED_ABOVE = 0.196, 0.65
_CELL_BYTES = 9
_BLOCK_SIDE = {1: 2**16, 2: 384, 3: 48}


class GridSizeError(MapSizeError):
    """The cells themselves are too many."""

    advice = "Ask for smaller bounds."


class CellState(IntEnum):
    """What an occupancy map says of a place. Tensors hold these as small integers.

    Attributes:
        UNSEEN: the latent variance is still 40% of the prior's or more.
        FREE: seen, with a probability below 0.196.
        UNCERTAIN: seen, and neither free nor occupied.
        OCCUPIED: seen, with a probability above 0.65.
    """

    UNSEEN = 0
    FREE = 1
    UNCERTAIN = 2
    OCCUPIED = 3


def states_of(probability: Tensor, seen: Tensor) -> Tensor:
    return ((1 + (probability >= FREE_BELOW).long() + (probability > OCCUPIED_ABOVE)) * seen).to(torch.int8)


class Frontier(NamedTuple):
    """A connected stretch of open cells beside unseen space.

    Attributes:
        goal: (d,), the centre of the cell nearest to their middle.
        cells: (n, d) centres.
    """

    goal: Tensor
    cells: Tensor


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """Answers at the centres of square cells. The tensors are indexed [x, y] or [x, y, z], all ascending.

    An occupancy map's `grid` makes one. Lengths are in the unit of the map.

    Attributes:
        origin: the lowest corner of the first cell.
        resolution: the side of a cell.
        probability: of being occupied; exactly 0.5 in unseen cells.
        state: a `CellState` per cell.
        information: as the map's `information` gives it.
    """

    origin: tuple[float, ...]
    resolution: float
    probability: Tensor
    state: Tensor
    information: Tensor

    def centres(self, mask: Any = None) -> Tensor:
        """The (n, d) float64 positions of some cells.

        Args:
            mask: booleans of the grid's shape, such as ``grid.state == lg.CellState.OCCUPIED``. By default all cells.
        """
        mask = torch.ones_like(self.state, dtype=torch.bool) if mask is None else mask
        mask = mask if isinstance(mask, Tensor) else torch.from_numpy(np.array(mask))
        if mask.dtype != torch.bool:
            raise TypeError(f"The mask must hold booleans, such as grid.state == lg.CellState.FREE, not {mask.dtype}.")
        if mask.shape != self.state.shape:
            raise ValueError(f"The mask must have the grid's shape {tuple(self.state.shape)}, not {tuple(mask.shape)}.")
        return _centres(mask.nonzero().to(self.state.device), self.origin, self.resolution)

    def frontiers(self, min_cells: int = 5) -> list[Frontier]:
        """Where open space meets unseen space, the largest first.

        Args:
            min_cells: frontiers of fewer cells are left out, and so are unseen pockets with fewer cells than a square
                or cube of that side has. Those lie between the beams of a sparse scan.
        """
        if not (isinstance(min_cells, Integral) and min_cells >= 0):
            raise ValueError(f"min_cells must be a whole number of cells, not {min_cells!r}.")
        state, dims = self.state.cpu().numpy(), self.state.dim()
        pockets, _ = ndimage.label(state == CellState.UNSEEN)
        large = np.bincount(pockets.ravel()) >= min_cells**dims
        large[0] = False
        for axis in range(dims):  # what reaches the edge may go on beyond it
            edges = np.take(pockets, [0, -1], axis)
            large[edges[edges > 0]] = True
        near_free = ndimage.binary_dilation(state == CellState.FREE, np.ones((3,) * dims))
        edge = ndimage.binary_dilation(large[pockets]) & near_free & (self.probability < 0.5).cpu().numpy()
        labels, _ = ndimage.label(edge, np.ones((3,) * dims))
        found = []
        for places in ndimage.value_indices(labels, ignore_value=0).values():
            if len(places[0]) >= min_cells:
                cells = _centres(
                    torch.from_numpy(np.stack(places, 1)).to(self.state.device), self.origin, self.resolution
                )
                found.append(Frontier(cells[(cells - cells.mean(0)).norm(dim=1).argmin()], cells))
        return sorted(found, key=lambda frontier: -len(frontier.cells))

    def flattened(self) -> "OccupancyGrid":
        """A 3-D grid seen along z, for a robot as tall as the grid. Each column takes its likeliest seen cell.

        Raises:
            ValueError: if the grid is not 3-D.
        """
        if self.state.dim() != 3:
            raise ValueError(f"Only a 3-D grid can be flattened, and this one is {self.state.dim()}-D.")
        return self._joined(self.origin[:2], self.resolution, lambda values: values.amax(2))

    def _coarser(self, factor: int) -> "OccupancyGrid":
        """Cells `factor` times as wide, each with its likeliest seen part. An axis of one cell keeps its centre."""

        def most(values: Tensor) -> Tensor:
            for axis, count in enumerate(values.shape):
                last = values.narrow(axis, count - 1, 1)
                values = torch.cat([values, *[last] * (-count % factor)], axis).unflatten(axis, (-1, factor))
                values = values.amax(axis + 1)
            return values

        shifts = [(factor - 1) * self.resolution / 2 * (count == 1) for count in self.state.shape]
        return self._joined(tuple(np.subtract(self.origin, shifts).tolist()), self.resolution * factor, most)

    def _joined(
        self, origin: tuple[float, ...], resolution: float, most: Callable[[Tensor], Tensor]
    ) -> "OccupancyGrid":
        state, likeliest = most(self.state), most(self.probability * (self.state != CellState.UNSEEN))
        probability = torch.where(state == CellState.UNSEEN, 0.5, likeliest)
        return OccupancyGrid(origin, resolution, probability, state, most(self.information))


class Rasteriser(NamedTuple):
    """`answer` gives probability, state and information at (n, d) points, and has detail down to `finest`."""

    answer: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
    finest: float
    memory_limit: float
    progress: Callable[[int, int], object] | None

    def grid(self, bounds: Tensor, resolution: float, flatten: bool) -> OccupancyGrid:
        """Wide cells are joined from finer ones, since a wall could pass between their centres."""
        factor, (low, high) = max(math.ceil(resolution / self.finest - 1e-6), 1), bounds.cpu().numpy()
        first, counts = covering_cells(low, high, resolution)
        widened = (low < high) & (np.arange(len(low)) < (2 if flatten else 3))
        low, high = np.where(widened, [first * resolution, (first + counts) * resolution], [low, high])
        grid = _sample(self, low, high, resolution / factor, bounds.device)
        grid = grid.flattened() if flatten else grid
        return grid if factor == 1 else replace(grid._coarser(factor), resolution=resolution)


def covering_cells(low: np.ndarray, high: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """On each axis, the number of the first cell and how many there are. Edges are at multiples of the resolution."""
    slack = 1e-6 + 1e-15 * np.abs(high / resolution)
    first = np.floor(low / resolution + slack)
    return first, np.maximum(np.ceil(high / resolution - slack) - first, 1)


def _sample(
    source: Rasteriser, low: np.ndarray, high: np.ndarray, resolution: float, device: torch.device
) -> OccupancyGrid:
    """An axis of no extent gets one cell, centred on it."""
    answer, _, memory_limit, progress = source
    first, counts = covering_cells(low, high, resolution)
    flat = low == high
    if not (size := _CELL_BYTES * math.prod(counts.tolist())) <= min(memory_limit, 1e13):
        raise GridSizeError(
            f"A grid of {' x '.join(f'{count:,.0f}' for count in counts)} cells would take {format_bytes(size)}, and "
            f"the memory limit is {format_bytes(memory_limit)}. {GridSizeError.advice}"
        )
    origin = tuple(np.where(flat, low - resolution / 2, first * resolution).tolist())
    shape = tuple(map(int, counts))
    arrays = [torch.empty(shape, dtype=dtype, device=device) for dtype in (torch.float32, torch.int8, torch.float32)]
    blocks = list(_blocks(shape))
    for done, block in enumerate(blocks, 1):
        places = torch.meshgrid(*(torch.arange(part.start, part.stop, device=device) for part in block), indexing="ij")
        answers = answer(_centres(torch.stack(places, -1).flatten(0, -2), origin, resolution))
        for array, values in zip(arrays, answers, strict=True):
            array[block] = values.reshape(places[0].shape)
        if progress:
            progress(done, len(blocks))
    return OccupancyGrid(origin, resolution, *arrays)


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    side = _BLOCK_SIDE[len(shape)]
    return product(*([slice(start, min(start + side, count)) for start in range(0, count, side)] for count in shape))


def _centres(places: Tensor, origin: tuple[float, ...], resolution: float) -> Tensor:
    return (places.double() + 0.5) * resolution + torch.tensor(origin, dtype=torch.float64, device=places.device)
