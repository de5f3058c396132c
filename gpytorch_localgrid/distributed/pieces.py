"""What travels between workers: rows of numbers, each filed under a tile."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..grid.basis import Basis
from ..grid.index import TileIndex
from ..grid.store import InformationStore
from ..grid.tiles import TileArray
from ..models.field import FARTHEST


@dataclass(frozen=True, eq=False)
class Box:
    """The tiles from `low` up to but not including `high`."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def everywhere(cls, dims: int) -> "Box":
        return cls(np.full(dims, -(2**60)), np.full(dims, 2**60))

    def grown(self, margin: int) -> "Box":
        return Box(self.low - margin, self.high + margin)

    def holds(self, tiles: np.ndarray) -> np.ndarray:
        inside = np.ones(len(tiles), bool)
        for column, low, high in zip(tiles.T, self.low, self.high, strict=True):
            inside &= (low <= column) & (column < high)
        return inside

    def meets(self, other: "Box") -> np.ndarray:
        """The other may be a stack of boxes."""
        return np.asarray(((self.low < other.high) & (other.low < self.high)).all(-1))

    def covers(self, other: "Box") -> bool:
        return bool(((self.low <= other.low) & (other.high <= self.high)).all())


class Table(NamedTuple):
    tiles: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, array: TileArray) -> "Table":
        return cls(array.index.members, array.rows.numpy())

    def where(self, chosen: np.ndarray) -> "Table":
        rows = np.flatnonzero(chosen)
        return Table(self.tiles.take(rows, 0), self.rows.take(rows, 0))

    def add_to(self, array: TileArray) -> None:
        """Rows that are shorter than the array's go to its first channels."""
        slots = array.allocate(np.array(self.tiles))
        array.data[:, : self.rows.shape[1]].index_add_(0, torch.from_numpy(slots), torch.tensor(self.rows))


class Piece:
    """A part of one field. Pieces add up, and are never changed.

    Its tables are any of "information" and "nodes" as in a store, "weights", and "points". The rows of the last are
    measurements yet to be summed: the position, the value less the prior mean, and the noise variance.
    """

    def __init__(self, **tables: Table) -> None:
        self.tables = {name: table for name, table in tables.items() if len(table.tiles)}

    @classmethod
    def of(cls, store: InformationStore) -> "Piece":
        return cls(information=Table.of(store.information), nodes=Table.of(store.nodes))

    def __sizeof__(self) -> int:
        """Dask goes by this when it moves results or spills them to disk."""
        return self.nbytes

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for table in self.tables.values() for array in table)

    def extent(self) -> Box | None:
        if not self.tables:
            return None
        columns = [[(own.min(), own.max() + 1) for own in table.tiles.T] for table in self.tables.values()]
        return Box(np.min(columns, 0)[:, 0], np.max(columns, 0)[:, 1])

    def inside(self, box: Box) -> "Piece":
        return Piece(**{name: table.where(box.holds(table.tiles)) for name, table in self.tables.items()})

    def outside(self, box: Box) -> "Piece":
        return Piece(**{name: table.where(~box.holds(table.tiles)) for name, table in self.tables.items()})

    def add_to(self, store: InformationStore) -> None:
        """All but the points."""
        for name, table in self.tables.items():
            if name != "points":
                table.add_to(store.information if name == "information" else store.nodes)


def total(box: Box, *pieces: Piece) -> Piece:
    """The sum within a box of pieces without points. The same pieces in the same order give the same bits."""
    parts = [piece.inside(box).tables for piece in pieces]
    names = {name for part in parts for name in part}
    return Piece(**{name: _summed([part[name] for part in parts if name in part]) for name in names})


def _summed(tables: Sequence[Table]) -> Table:
    index = TileIndex(tables[0].tiles.shape[1])
    places = [index.insert(table.tiles) - 1 for table in tables]
    rows = np.zeros((len(index), tables[0].rows.shape[1]))
    for table, own in zip(tables, places, strict=True):
        rows[own] += table.rows
    return Table(index.members, rows)


def tiles_of(x: np.ndarray, basis: Basis) -> np.ndarray:
    """The tile of each of (n, d) points in the user's units."""
    return np.floor(((x / basis.steps).clip(-2 * FARTHEST, 2 * FARTHEST) + 0.5) / basis.tile_side).astype(np.int64)


def joined(tables: Iterable[Table]) -> Table:
    return Table(*map(np.concatenate, zip(*tables, strict=True)))


def distinct(*coordinates: np.ndarray) -> np.ndarray:
    return TileIndex.of(np.concatenate(coordinates)).members.copy()


def dilated(coordinates: np.ndarray, margin: int) -> np.ndarray:
    """All the coordinates within `margin` of these on every axis."""
    for unit in np.eye(coordinates.shape[1], dtype=np.int64):
        coordinates = distinct(*(coordinates + step * unit for step in range(-margin, margin + 1)))
    return coordinates
