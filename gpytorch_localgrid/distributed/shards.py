"""Cut the unbounded lattice into boxes that each hold about as much of the map."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .pieces import Box, dilated

# Where the data lie is noted by blocks, of so many tiles a side.
BLOCK_SIDE = {1: 16, 2: 4, 3: 2}
_LARGEST = 2**27  # bytes
# In blocks a side. The work of smaller shards would be mostly at their seams.
_SMALLEST = 10
# Neighbours take turns to be solved, so it takes several shards to keep a thread busy.
_PER_THREAD = 8


@dataclass(frozen=True, eq=False)
class Region:
    """A node of a k-d tree, whose leaves are the shards. `nbytes` is a generous estimate of the map within it."""

    box: Box
    nbytes: int
    halves: tuple["Region", ...] = ()

    def cut(self, fits: Callable[["Region", int], bool], depth: int = 0) -> Iterator["Region"]:
        """The largest regions within this one that fit, given their depth, or are shards."""
        if not self.halves or fits(self, depth):
            yield self
            return
        for half in self.halves:
            yield from half.cut(fits, depth + 1)


def piece_budget(memory_limit: float) -> float:
    """The bytes of a shard, which leave room for its halo."""
    return min(_LARGEST, memory_limit / 4)


def block_bytes(dims: int, tile_bytes: int) -> int:
    return BLOCK_SIDE[dims] ** dims * tile_bytes


def plan(occupied: np.ndarray, tile_bytes: int, memory_limit: float, threads: int) -> Region:
    """`occupied` holds the blocks with measurements, whose sums reach into the blocks around."""
    blocks, dims = dilated(occupied, 1), occupied.shape[1]
    each = block_bytes(dims, tile_bytes)
    most = min(piece_budget(memory_limit) / each, max(_SMALLEST**dims, 1.2 * len(blocks) / (_PER_THREAD * threads)))
    return _split(Box.everywhere(dims), blocks, max(most, 1), each)


def _split(box: Box, blocks: np.ndarray, most: float, each: int) -> Region:
    if len(blocks) <= most:
        return Region(box, len(blocks) * each)
    # By the quartiles, as a far outlier would have the same axis cut again and again.
    spread = np.ptp(np.quantile(blocks, [0.25, 0.75], axis=0), axis=0)
    axis = (spread if spread.any() else np.ptp(blocks, axis=0)).argmax()
    column = blocks[:, axis]
    middle = max(np.partition(column, len(column) // 2)[len(column) // 2], column.min() + 1)
    edge, lower = middle * BLOCK_SIDE[len(spread)], column < middle
    on_axis = np.arange(len(spread)) == axis
    halves = (
        _split(Box(box.low, np.where(on_axis, edge, box.high)), blocks[lower], most, each),
        _split(Box(np.where(on_axis, edge, box.low), box.high), blocks[~lower], most, each),
    )
    return Region(box, len(blocks) * each, halves)


def neighbours(boxes: list[Box], distance: int) -> list[list[int]]:
    """For each box, those within so many tiles of it, in order and including itself."""
    stack = Box(np.array([box.low for box in boxes]), np.array([box.high for box in boxes]))
    return [np.flatnonzero(box.grown(distance).meets(stack)).tolist() for box in boxes]


def turns(near: list[list[int]]) -> list[int]:
    """An order in which long runs of shards have no neighbour among them: by a greedy colouring."""
    colours: dict[int, int] = {}
    for shard, others in enumerate(near):
        colours[shard] = min(set(range(len(others))) - {colours.get(other) for other in others})
    return sorted(colours, key=colours.__getitem__)
