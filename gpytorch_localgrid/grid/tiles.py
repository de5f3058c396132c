"""A float64 array over the unbounded lattice that is zero until written, stored tile by tile."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .. import _compiled, _undo
from .footprint import TILE_SIDE, Footprint, flatten, on_device, padded_tile
from .index import TileIndex


class TileArray:
    """Row ``data[slot]`` holds the tile in that slot of `index`. Row 0 stays zero and stands for absent tiles."""

    def __init__(self, dims: int, channels: int, device: torch.device) -> None:
        self.dims, self.channels, self.tile_size = dims, channels, TILE_SIDE[dims] ** dims
        self.tile_bytes = 8 * channels * self.tile_size
        self.index = TileIndex(dims)
        self.data = _zeros(1, channels * self.tile_size, device)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def rows(self) -> Tensor:
        """The stored tiles, in the order of ``index.members``."""
        return self.data[1 : len(self) + 1]

    def channel(self, channel: int) -> Tensor:
        """A (slots, nodes of a tile) view."""
        return self.data[:, channel * self.tile_size : (channel + 1) * self.tile_size]

    def allocate(self, tiles: np.ndarray) -> np.ndarray:
        """Make sure that the tiles exist, and return their slots."""
        # Grow first: if memory runs out, the index must not name rows that are not there.
        needed = 1 + len(self) + len(TileIndex.of(tiles[self.index.find(tiles) == 0]))
        if needed > len(self.data):
            grown = _zeros(max(needed, len(self.data) * 3 // 2), self.data.shape[1], self.data.device)
            grown[: len(self.data)] = self.data
            self.data = grown
        return self.index.insert(tiles)

    def add_tiles(self, tiles: np.ndarray, rows: Tensor) -> None:
        slots = self.allocate(tiles)
        self.data.index_add_(0, on_device(slots, self.data), rows.to(self.data.device))

    def add_patches(self, tiles: np.ndarray, footprint: Footprint, patches: Tensor) -> None:
        """Add one row of `patches` around each tile, where tiles are stored."""
        scatter_add(self.data, self.locate(tiles, footprint), footprint, patches)

    def absent_near(self, tiles: np.ndarray, low: np.ndarray, high: np.ndarray, reach: float) -> Iterator[np.ndarray]:
        """The absent tiles with a node in reach of points between these local bounds; in parts, with repeats."""
        offsets = padded_tile(self.dims, math.ceil(reach + 0.5)).tiles
        step = 2**21 // len(offsets)
        for first in range(0, len(tiles), step):
            part = slice(first, first + step)
            slots = self.index.around(tiles[part], offsets)
            if _mark_reached(slots, offsets, low[part], high[part], float(reach), TILE_SIDE[self.dims]):
                tile, offset = np.nonzero(slots < 0)
                yield tiles[part][tile] + offsets[offset]

    def locate(self, tiles: np.ndarray, footprint: Footprint) -> np.ndarray:
        """The table of slots that `gather` and `scatter_add` take."""
        return self.index.around(tiles, footprint.tiles)

    def at(self, nodes: np.ndarray, channels: np.ndarray) -> Tensor:
        """Values at arbitrary (n, d) nodes."""
        side = TILE_SIDE[self.dims]
        columns = flatten(nodes % side, side) + channels * self.tile_size
        return self.data[on_device(self.index.find(nodes // side), self.data), on_device(columns, self.data)]

    def extract(self, slots: np.ndarray) -> "TileArray":
        """An independent array with only these (distinct, present) tiles."""
        part = TileArray(self.dims, self.channels, self.data.device)
        part.add_tiles(self.index.members[slots - 1], self.data[on_device(slots, self.data)])
        return part

    def move(self, device: torch.device) -> None:
        with torch.inference_mode(False):
            self.data = self.data.to(device)


class Indexed(Protocol):
    """An array whose rows are the slots of an index."""

    index: TileIndex
    data: Tensor


def keep_rows(array: Indexed, slots: np.ndarray | None = None) -> None:
    """Before writing to these slots or adding tiles: note how to undo that. Each row is copied once per transaction."""
    if not _undo.active():
        return
    if id(array) not in (saved := _undo.saved_parts()):
        saved[id(array)] = len(array.index), set[int]()
        _undo.on_failure(_drop_tiles_after, array, len(array.index))
    count, copied = saved[id(array)]
    if slots is not None and (new := set(np.unique(slots[(slots > 0) & (slots <= count)]).tolist()) - copied):
        rows = on_device(np.array(sorted(new)), array.data)
        _undo.on_failure(_put_rows, array, rows, array.data[rows])
        copied |= new


def _put_rows(array: Indexed, slots: Tensor, rows: Tensor) -> None:
    """`array.data` is looked up now, since it is replaced when the array grows."""
    array.data[slots] = rows


def _drop_tiles_after(array: Indexed, count: int) -> None:
    array.data[count + 1 : len(array.index) + 1] = 0
    array.index = TileIndex.of(array.index.members[:count])


def _zeros(rows: int, columns: int, device: torch.device) -> Tensor:
    # A tensor made under inference_mode could not be updated outside it.
    with torch.inference_mode(False):
        return torch.zeros(rows, columns, dtype=torch.float64, device=device)


def addresses(table: np.ndarray, footprint: Footprint, row_length: int, like: Tensor) -> Tensor:
    """Where the footprint's entries around each tile of the table are in the flattened data: (tiles, entries)."""
    return on_device(table * row_length, like)[:, on_device(footprint.which, like)] + on_device(footprint.column, like)


def gather(data: Tensor, table: np.ndarray, footprint: Footprint) -> Tensor:
    """The footprint's entries around each tile of the table: (tiles, entries)."""
    return data[on_device(table, data)[:, on_device(footprint.which, data)], on_device(footprint.column, data)]


def scatter_add(data: Tensor, table: np.ndarray, footprint: Footprint, values: Tensor) -> None:
    """The transpose of `gather`. What falls on absent tiles is dropped."""
    if _compiled.applies(data):
        _scatter_add(data.numpy(), table, footprint.which, footprint.column, values.numpy())
    else:
        places = addresses(table, footprint, data.shape[1], data)
        data.view(-1).index_add_(0, places.flatten(), values.flatten().where(places.flatten() >= data.shape[1], 0))


@_compiled.jit
def _scatter_add(
    data: np.ndarray, table: np.ndarray, which: np.ndarray, column: np.ndarray, values: np.ndarray
) -> None:
    for tile in range(len(table)):
        for entry in range(len(which)):
            slot = table[tile, np.uint64(which[entry])]
            if slot:
                data[np.uint64(slot), np.uint64(column[entry])] += values[tile, entry]


@_compiled.jit
def _mark_reached(
    slots: np.ndarray, offsets: np.ndarray, low: np.ndarray, high: np.ndarray, reach: float, side: int
) -> bool:
    """Set to -1 the absent slots that have a node within reach, and say whether there were any."""
    found = False
    for tile in range(len(slots)):
        for offset in range(len(offsets)):
            reached = slots[tile, offset] == 0
            for axis in range(offsets.shape[1]):
                corner = offsets[offset, axis] * side
                reached &= low[tile, axis] - reach <= corner + side - 1 and corner <= high[tile, axis] + reach
            if reached:
                slots[tile, offset], found = -1, True
    return found
