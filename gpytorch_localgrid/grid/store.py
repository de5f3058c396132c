"""The sums that measurements add to, and the weights last solved from them."""

import copy

import numpy as np
import torch
from torch import Tensor

from .. import _undo
from .basis import VECTOR, WEIGHTS, WORKSPACE, Basis
from .footprint import box, on_device, padded_tile
from .groups import Groups, group_by_tile
from .index import TileIndex
from .tiles import TileArray, keep_rows


class InformationStore:
    """A, b and w of one scalar field.

    Attributes:
        information: the data's part of A, as the basis lays it out.
        nodes: w and b.
        jitter: the share by which the diagonal of A is raised when it is read, to outweigh rounding.
    """

    def __init__(self, basis: Basis, device: torch.device) -> None:
        self.basis = basis
        self.information = TileArray(basis.dims, basis.channels, device)
        self.nodes = TileArray(basis.dims, basis.node_channels, device)
        self.jitter = 1e-14
        # The most that one point can add.
        self.point_bytes = sum(
            (2 * reach / basis.tile_side + 2) ** basis.dims * array.tile_bytes for array, reach in self._reaches()
        )
        self.neighbours = box(-1, 1, basis.dims)

    @property
    def weights(self) -> Tensor:
        return self.nodes.channel(WEIGHTS)

    @property
    def vector(self) -> Tensor:
        return self.nodes.channel(VECTOR)

    @property
    def nbytes(self) -> int:
        return len(self.information.index) * self.information.tile_bytes + len(self.nodes.index) * self.nodes.tile_bytes

    def add(self, groups: Groups, precision: Tensor, weighted: Tensor) -> None:
        """Add measurements, sorted like `groups`; `weighted` is precision times value."""
        basis = self.basis
        self.keep_around(groups.tiles)
        self.allocate(groups.tiles, *groups.bounds())
        step = max(1, WORKSPACE // 4 // len(basis.information_footprint))
        for first in range(0, len(groups.tiles), step):
            part = groups.part(first, first + step)
            information, vector = basis.summarise(part, precision, weighted)
            self.information.add_patches(part.tiles, basis.information_footprint, information)
            self.nodes.add_patches(part.tiles, basis.vector_footprint, vector)

    def allocate(self, tiles: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Make room for points between these local bounds in each tile."""
        for array, reach in self._reaches():
            keep_rows(array)
            for missing in array.absent_near(tiles, low, high, reach):
                array.allocate(missing)

    def keep_around(self, tiles: np.ndarray) -> None:
        """Note how to undo what measurements in these tiles are about to add."""
        footprints = self.basis.information_footprint, self.basis.vector_footprint
        for array, footprint in zip((self.information, self.nodes), footprints, strict=True):
            step = WORKSPACE // len(footprint.tiles)
            for first in range(0, len(tiles) if len(array) else 0, step):
                keep_rows(array, array.locate(tiles[first : first + step], footprint))

    def keep_shared(self, other: "InformationStore") -> None:
        """Note how to undo adding the other store's tiles to this one."""
        _undo.keep(vars(self))
        for mine, theirs in (self.information, other.information), (self.nodes, other.nodes):
            keep_rows(mine, mine.index.find(theirs.index.members))

    def growth(self, x: Tensor, extent: np.ndarray, allowance: float) -> float:
        """The bytes that points in the user's units, with this extent per axis, would add.

        An upper bound if that is within the allowance; otherwise an estimate, found without going through all of them.
        """
        side, dims, reaches = self.basis.tile_side, self.basis.dims, self._reaches()
        if len(x) * self.point_bytes <= allowance:
            return len(x) * self.point_bytes
        extent = extent / self.basis.steps
        boxed = float(sum(np.prod((extent + 2 * reach) / side + 2) * array.tile_bytes for array, reach in reaches))
        if boxed <= allowance:
            return boxed
        new, size, step = [TileIndex(dims), TileIndex(dims)], 0, 2**14
        for first in range(0, len(x), step):
            groups = group_by_tile(x[first : first + step] / on_device(self.basis.steps, x))
            for index, (array, reach) in zip(new, reaches, strict=True):
                for missing in array.absent_near(groups.tiles, *groups.bounds(), reach):
                    index.insert(missing)
            size = len(new[0]) * self.information.tile_bytes + len(new[1]) * self.nodes.tile_bytes
            if size > allowance:
                return min(boxed, size * max(1, len(x) / (first + step)))
        return size

    def merge_growth(self, other: "InformationStore") -> int:
        arrays = (self.information, other.information), (self.nodes, other.nodes)
        return sum(int((mine.index.find(its.index.members) == 0).sum()) * mine.tile_bytes for mine, its in arrays)

    def peaks(self, tiles: np.ndarray) -> np.ndarray:
        """The most that the data add to the diagonal of A, in and next to each tile."""
        slots, table = np.unique(self.information.index.around(tiles, self.neighbours), return_inverse=True)
        peaks = self.information.channel(0)[on_device(slots, self.information.data)].amax(1).cpu().numpy()
        return peaks[table.reshape(len(tiles), len(self.neighbours))].max(1)

    def surrounding(self, tiles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The slots of `nodes` at these offsets from any of these tiles."""
        step = WORKSPACE // len(offsets)
        found = [np.unique(self.nodes.index.around(tiles[i : i + step], offsets)) for i in range(0, len(tiles), step)]
        slots = found[0] if len(found) == 1 else np.unique(np.concatenate([[0], *found]))
        return slots[slots > 0]

    def excerpt(self, tiles: np.ndarray, margin: int) -> "InformationStore":
        """An independent copy of A within `margin` nodes of these tiles, without b and w."""
        slots = np.unique(self.information.locate(tiles, padded_tile(self.basis.dims, margin)))
        part = copy.copy(self)
        part.information = self.information.extract(slots[slots > 0])
        del part.nodes
        return part

    def _reaches(self) -> list[tuple[TileArray, float]]:
        return [(self.information, self.basis.information_reach), (self.nodes, self.basis.node_reach)]
