"""Points sorted by the tile that owns them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from .footprint import TILE_SIDE, on_device
from .index import TileIndex

_LONGEST_RUN = 128
# Each run also has a patch of nodes, which takes about as much memory as this many rows.
SHORT_RUN = 32


class Bundles(NamedTuple):
    """Equally long runs of rows, each within one tile, for batched products. Short runs repeat their last row."""

    tiles: np.ndarray  # the number of each run's tile
    rows: Tensor  # (runs, length)
    real: Tensor  # false for the repeats


class Groups(NamedTuple):
    """Rows ``starts[t]:starts[t + 1]`` of `local` are the points in ``tiles[t]``, in local coordinates."""

    tiles: np.ndarray
    starts: np.ndarray
    local: Tensor
    order: Tensor  # the original row of each point

    def sort(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.order)

    def unsort(self, values: Tensor) -> Tensor:
        return torch.empty_like(values).index_copy(0, self.order, values)

    def rows(self, tile: int, most: int) -> Iterator[slice]:
        """One tile's rows, in pieces of bounded length."""
        first, last, most = int(self.starts[tile]), int(self.starts[tile + 1]), max(most, 1)
        return (slice(start, min(start + most, last)) for start in range(first, last, most))

    def bundles(self, most_rows: int) -> list[Bundles]:
        """All rows in their order, in pieces of about `most_rows`."""
        counts, local = np.diff(self.starts), self.local
        length = min(int(1.2 * counts.mean()), _LONGEST_RUN)
        runs = -(-counts // length)
        tiles = np.repeat(np.arange(len(counts)), runs)
        firsts = self.starts[tiles] + length * (np.arange(len(tiles)) - (np.cumsum(runs) - runs)[tiles])
        rows = on_device(firsts, local)[:, None] + torch.arange(length, device=local.device)
        lasts = on_device(self.starts[tiles + 1] - 1, local)[:, None]
        rows, real, step = rows.minimum(lasts), rows <= lasts, max(1, most_rows // max(length, SHORT_RUN))
        return [
            Bundles(tiles[i : i + step], rows[i : i + step], real[i : i + step]) for i in range(0, len(tiles), step)
        ]

    def select(self, rows: np.ndarray) -> "Groups":
        """Some rows, in ascending order. In the result, `order` holds these row numbers."""
        tiles, starts = np.unique(np.searchsorted(self.starts, rows, "right") - 1, return_index=True)
        picked = on_device(rows, self.local)
        return Groups(self.tiles[tiles], np.r_[starts, len(rows)], self.local[picked], picked)

    def part(self, first: int, last: int) -> "Groups":
        """Some of the tiles, over the same rows."""
        return self._replace(tiles=self.tiles[first:last], starts=self.starts[first : last + 1])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest local coordinates in each tile."""
        local = self.local.detach().cpu().numpy()
        return np.minimum.reduceat(local, self.starts[:-1]), np.maximum.reduceat(local, self.starts[:-1])


def group_by_tile(points: Tensor) -> Groups:
    """Group at least one (n, d) point in lattice coordinates. Gradients reach the local coordinates."""
    count, dims = points.shape
    side = TILE_SIDE[dims]
    if not _compiled.applies(points):
        owners = torch.floor((points.detach() + 0.5) / side).long()
        tiles, group, counts = torch.unique(owners, dim=0, return_inverse=True, return_counts=True)
        order = group.argsort(stable=True)
        starts = np.concatenate([[0], counts.cumsum(0).cpu().numpy()])
        return Groups(tiles.cpu().numpy(), starts, (points - owners * side)[order], order)
    array, index = points.contiguous().numpy(), TileIndex(dims)
    slots = index.insert(_owners(array, side))
    starts = np.cumsum(np.bincount(slots))
    local, rows = np.empty_like(array), np.empty(count, np.int64)
    _counting_sort(array, slots, starts.copy(), index.members * side, local, rows)
    return Groups(index.members, starts, torch.from_numpy(local), on_device(rows, points))


@_compiled.jit
def _owners(points: np.ndarray, side: int) -> np.ndarray:
    flat, owners = points.ravel(), np.empty(points.size, np.int64)
    for entry in range(len(flat)):
        owners[entry] = np.floor((flat[entry] + 0.5) * (1 / side))  # exact, as sides are powers of two
    return owners.reshape(points.shape)


@_compiled.jit
def _counting_sort(
    points: np.ndarray, slots: np.ndarray, free: np.ndarray, corners: np.ndarray, local: np.ndarray, order: np.ndarray
) -> None:
    for row in range(len(points)):
        tile = slots[row] - 1
        place = free[tile]
        free[tile] += 1
        order[place] = row
        for axis in range(points.shape[1]):
            local[place, axis] = points[row, axis] - corners[tile, axis]
