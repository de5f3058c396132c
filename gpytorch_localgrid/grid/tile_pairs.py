"""A symmetric matrix over the lattice's nodes with no structure but locality: one dense block per pair of tiles."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .footprint import TILE_SIDE, flatten, on_device
from .index import TileIndex
from .tiles import keep_rows

# Products below this share of the greatest are dropped. That is below the prior up to 10^8 times its precision.
_NEGLIGIBLE = 1e-9
_BLOCKS_AT_ONCE = 64


class TilePairs:
    """H + H^T. A block of H is keyed by its rows' tile and the offset to its columns'; slot 0 stays zero."""

    def __init__(self, dims: int, device: torch.device, capacity: int = 0) -> None:
        """On the CPU, `capacity` takes no memory until it is used, and spares growing by a copy."""
        self.dims, self.size = dims, TILE_SIDE[dims] ** dims
        self.index, self._offsets = TileIndex(2 * dims), TileIndex(dims)
        self.data = self._zeros(1 + capacity * (device.type == "cpu"), device)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "data": self.data[: len(self) + 1].clone()}

    def __len__(self) -> int:
        return len(self.index)

    @property
    def blocks(self) -> Tensor:
        """In the order of ``index.members``."""
        return self.data[1 : len(self) + 1]

    @property
    def nbytes(self) -> int:
        return 8 * self.size**2 * len(self)

    def add_blocks(self, keys: np.ndarray, blocks: Tensor) -> None:
        """For distinct keys."""
        needed = 1 + len(self) + int((self.index.find(keys) == 0).sum())
        if needed > len(self.data):
            grown = self._zeros(max(needed, len(self.data) * 5 // 4), self.data.device)
            grown[: len(self) + 1] = self.data[: len(self) + 1]
            self.data = grown
        self._offsets.insert(keys[:, self.dims :])
        self.data.index_add_(0, on_device(self.index.insert(keys), self.data), blocks.to(self.data.device))

    def merge(self, other: "TilePairs") -> None:
        keep_rows(self, self.index.find(other.index.members))
        self.add_blocks(other.index.members, other.blocks)

    def add_outer_product(self, tiles: np.ndarray, factor: Tensor) -> None:
        """Add U U^T, for U given as (tiles, nodes of a tile, rank) on tiles in lexicographic order."""
        norms = torch.linalg.vector_norm(factor, dim=2).amax(1).cpu().numpy()
        # Strongest first, a tile's partners are those up to some place, and one product gives all its blocks.
        order = np.argsort(-norms, kind="stable")[: (norms > _NEGLIGIBLE * norms.max()).sum()]
        factor, norms = factor[on_device(order, factor)], norms[order]
        for place, tile in enumerate(order):
            if (last := int((norms[place] * norms > _NEGLIGIBLE * norms[0] ** 2).sum())) <= place:
                break
            blocks = (factor[place:last].flatten(0, 1) @ factor[place].T).unflatten(0, (-1, self.size))
            blocks[0] /= 2
            others, later = order[place:last], on_device(np.flatnonzero(order[place:last] > tile), factor)
            blocks[later] = blocks[later].mT
            first, second = tiles[np.minimum(others, tile)], tiles[np.maximum(others, tile)]
            self.add_blocks(np.c_[first, second - first], blocks)

    def between(self, nodes: np.ndarray) -> Tensor:
        """The dense matrix between (n, d) nodes."""
        side, tiles = TILE_SIDE[self.dims], TileIndex(self.dims)
        which, members = on_device(tiles.insert(nodes // side) - 1, self.data), tiles.members
        keys = np.concatenate(np.broadcast_arrays(members[:, None], members - members[:, None]), 2)
        starts = self.index.find(keys.reshape(-1, 2 * self.dims)).reshape(len(tiles), -1) * self.size**2
        columns = on_device(flatten(nodes % side, side), self.data)
        places = (on_device(starts, self.data)[:, which] + columns)[which] + self.size * columns[:, None]
        half = self.data.view(-1)[places]
        return half + half.T

    def product(self, tiles: np.ndarray, index: TileIndex) -> Callable[[Tensor], Tensor]:
        """V -> the rows of (H + H^T) V on these tiles, for (slots, nodes of a tile, p) laid out by `index`."""
        offsets, own = self._offsets.members, np.c_[tiles, 0 * tiles]
        slots = np.unique(self.index.around(own, np.r_[np.c_[0 * offsets, offsets], np.c_[-offsets, offsets]]))
        keys, results = self.index.members[slots[slots > 0] - 1], TileIndex.of(tiles)
        ends = keys[:, : self.dims], keys[:, : self.dims] + keys[:, self.dims :]
        sources, targets = ([where.find(end) for end in ends] for where in (index, results))
        useful = (sources[1] * targets[0] > 0) | (sources[0] * targets[1] > 0)
        parts = [on_device(array[useful], self.data) for array in (slots[slots > 0], *sources, *targets)]

        def multiply(vectors: Tensor) -> Tensor:
            result = vectors.new_zeros(len(tiles) + 1, *vectors.shape[1:])
            for slot, left, right, upper, lower in zip(*(part.split(_BLOCKS_AT_ONCE) for part in parts), strict=True):
                blocks = self.data.index_select(0, slot)
                result.index_add_(0, upper, blocks @ vectors[right])
                result.index_add_(0, lower, (vectors[left].mT @ blocks).mT)
            return result[1:]

        return multiply

    def move(self, device: torch.device) -> None:
        with torch.inference_mode(False):
            self.data = self.data[: len(self) + 1].to(device)

    def _zeros(self, count: int, device: torch.device) -> Tensor:
        with torch.inference_mode(False):
            return torch.from_numpy(np.zeros((count, self.size, self.size))).to(device)
