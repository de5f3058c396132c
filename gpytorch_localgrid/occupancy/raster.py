"""An occupancy map's answers on a regular grid, and the frontiers in it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .._errors import MapSizeError, format_bytes

# The thresholds that ROS's map_server uses.
FREE_BELOW, OCCUPIED_ABOVE = 0.196, 0.65
_CELL_BYTES = 9
_BLOCK_SIDE = {1: 2**16, 2: 384, 3: 48}


class CellState(IntEnum):
    """Space is unseen where the latent variance is still 40% of the prior's or more. Seen space is free below a
    probability of 0.196, occupied above 0.65, and uncertain between them."""

    UNSEEN = 0
    FREE = 1
    UNCERTAIN = 2
    OCCUPIED = 3


def states_of(probability: Tensor, seen: Tensor) -> Tensor:
    return ((1 + (probability >= FREE_BELOW).long() + (probability > OCCUPIED_ABOVE)) * seen).to(torch.int8)


class Frontier(NamedTuple):
    """A connected stretch of open cells beside unseen space."""

    goal: Tensor  # (d,), the cell nearest to their middle
    cells: Tensor  # (n, d) centres


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """Answers at the centres of square cells. The tensors are indexed [x, y] or [x, y, z], all ascending.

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

    def centres(self, mask: Tensor | None = None) -> Tensor:
        """(n, d) positions of the cells where the mask is true, or of all."""
        mask = torch.ones_like(self.state, dtype=torch.bool) if mask is None else mask
        if mask.shape != self.state.shape:
            raise ValueError(f"The mask must have the grid's shape {tuple(self.state.shape)}, not {tuple(mask.shape)}.")
        return _centres(mask.nonzero(), self.origin, self.resolution)

    def frontiers(self, min_cells: int = 5) -> list[Frontier]:
        """Where open space meets unseen space, the largest first.

        Frontiers of fewer than `min_cells` cells are left out, and so are unseen pockets with fewer cells than a
        square or cube of that side has. Those lie between the beams of a sparse scan.
        """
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
        """A 3-D grid seen along z, for a robot as tall as the grid. Each column takes its likeliest seen cell."""
        if self.state.dim() != 3:
            raise ValueError(f"Only a 3-D grid can be flattened, and this one is {self.state.dim()}-D.")
        seen = self.state != CellState.UNSEEN
        probability = torch.where(seen.any(2), (self.probability * seen).amax(2), 0.5)
        return OccupancyGrid(
            self.origin[:2], self.resolution, probability, self.state.amax(2), self.information.amax(2)
        )


def rasterise(
    answer: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    bounds: Tensor,
    resolution: float,
    memory_limit: float,
    progress: Callable[[int, int], object] | None,
) -> OccupancyGrid:
    """Cells whose edges are at multiples of the resolution. An axis of no extent gets one cell, centred on it."""
    low, high = bounds.cpu().numpy()
    first, flat = np.floor(low / resolution + 1e-6), low == high
    counts = np.where(flat, 1, np.maximum(np.ceil(high / resolution - 1e-6) - first, 1))
    if not (size := _CELL_BYTES * math.prod(counts.tolist())) <= min(memory_limit, 1e13):
        raise MapSizeError(
            f"A grid of {' x '.join(f'{count:,.0f}' for count in counts)} cells would take {format_bytes(size)}, and "
            f"the memory limit is {format_bytes(memory_limit)}. Ask for smaller bounds or a coarser resolution."
        )
    origin = tuple(np.where(flat, low - resolution / 2, first * resolution).tolist())
    shape, device = tuple(map(int, counts)), bounds.device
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
