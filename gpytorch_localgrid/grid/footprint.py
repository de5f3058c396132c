"""Tile geometry: fixed patterns of nodes around a tile, and where each node is stored.

Node j of an axis sits at lattice coordinate j. Tile t holds nodes tT to tT + T - 1 and owns the
coordinates nearest to them, [tT - 1/2, tT + T - 1/2). "Local" coordinates count from node tT.
"""

from functools import lru_cache

import numpy as np
import torch

# T by number of dimensions. One window is factorised per tile, and these make that cheapest per node.
# They are part of the map file format.
TILE_SIDE = {1: 32, 2: 8, 3: 4}


def box(low: int, high: int, dims: int) -> np.ndarray:
    """All integer points of [low, high]^dims, last axis fastest."""
    return np.ascontiguousarray(np.indices((high - low + 1,) * dims, np.int64).reshape(dims, -1).T) + low


def flatten(points: np.ndarray, side: int) -> np.ndarray:
    """Position of each point in a box of the given side. It is linear, so it serves for offsets too."""
    return points @ side ** np.arange(points.shape[-1] - 1, -1, -1)


def on_device(array: np.ndarray, like: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(array).to(like.device)


class Footprint:
    """An ordered pattern of stored numbers around any tile.

    Entry e is column ``column[e]`` of the tile at offset ``tiles[which[e]]``. A tile's row holds
    its channels one after the other, each with the tile's nodes in box order.
    """

    def __init__(self, nodes: np.ndarray, channels: np.ndarray | int = 0) -> None:
        dims = nodes.shape[1]
        side = TILE_SIDE[dims]
        tiles = nodes // side
        low, high = int(tiles.min()), int(tiles.max())
        used, self.which = np.unique(flatten(tiles - low, high - low + 1), return_inverse=True)
        self.nodes = nodes
        self.tiles = box(low, high, dims)[used]
        self.column = flatten(nodes % side, side) + channels * side**dims
        self.low, self.high = int(nodes.min()), int(nodes.max())
        self.side = self.high - self.low + 1
        self.position = flatten(nodes - self.low, self.side)

    def __len__(self) -> int:
        return len(self.nodes)


def stacked(nodes: np.ndarray, channels: np.ndarray) -> Footprint:
    """The same nodes in each of several channels."""
    return Footprint(np.tile(nodes, (len(channels), 1)), np.repeat(channels, len(nodes)))


@lru_cache(64)
def padded_tile(dims: int, margin: int, channels: int = 1) -> Footprint:
    """A tile with a square margin, in the first `channels` channels."""
    return stacked(box(-margin, TILE_SIDE[dims] - 1 + margin, dims), np.arange(channels))


def rim_width(halo: int) -> int:
    return min(max(halo - 3, 1), 3)


@lru_cache(64)
def rounded_tile(dims: int, halo: int) -> Footprint:
    """The nodes within `halo` of a tile's edge, with those of the rim last.

    Leaving out the corners halves the cost of factorising.
    """
    half = TILE_SIDE[dims] / 2
    nodes = padded_tile(dims, halo).nodes
    squares = np.square(np.maximum(np.abs(nodes + 0.5 - half) - half, 0)).sum(1)
    inner = squares <= (halo - rim_width(halo)) ** 2
    return Footprint(np.r_[nodes[inner], nodes[~inner & (squares <= halo**2)]])
