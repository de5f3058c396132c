"""A set of integer coordinates that numbers its members: the bookkeeping behind an unbounded lattice.

It is a hash table in plain arrays, so that a million look-ups take one call and a copy is a memcpy.
It lives on the host whatever the map's device.
"""

import numpy as np

from .._compiled import jit


class TileIndex:
    """Gives each coordinate a slot, counting from 1 in order of arrival. Slot 0 means absent."""

    def __init__(self, dims: int) -> None:
        self._count = 0
        self._coordinates = np.zeros((64, dims), np.int64)
        self._buckets = np.zeros(128, np.int64)
        self._origin = np.zeros((1, dims), np.int64)

    @classmethod
    def of(cls, coordinates: np.ndarray) -> "TileIndex":
        index = cls(coordinates.shape[1])
        index.insert(coordinates)
        return index

    def __len__(self) -> int:
        return self._count

    @property
    def members(self) -> np.ndarray:
        """The coordinates in slots 1, 2, ..."""
        return self._coordinates[1 : self._count + 1]

    def find(self, coordinates: np.ndarray) -> np.ndarray:
        """(n, d) -> (n,) slots."""
        return self.around(coordinates, self._origin)[:, 0]

    def around(self, coordinates: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(n, d), (k, d) -> (n, k) slots of every coordinate plus every offset."""
        slots = np.empty((len(coordinates), len(offsets)), np.int64)
        _probe(self._buckets, self._coordinates, -1, np.ascontiguousarray(coordinates), offsets, slots)
        return slots

    def insert(self, coordinates: np.ndarray) -> np.ndarray:
        """(n, d) -> (n,) slots, new ones where needed."""
        keys, slots, done = np.ascontiguousarray(coordinates), np.empty((len(coordinates), 1), np.int64), 0
        while True:
            added, self._count = _probe(
                self._buckets, self._coordinates, self._count, keys[done:], self._origin, slots[done:]
            )
            done += added
            if done == len(keys):
                return slots.ravel()
            self._grow()

    def _grow(self) -> None:
        members, capacity = self.members, 4 * len(self._coordinates)
        coordinates, buckets = np.zeros((capacity, members.shape[1]), np.int64), np.zeros(2 * capacity, np.int64)
        _probe(buckets, coordinates, 0, members, self._origin, np.empty((len(members), 1), np.int64))
        self._coordinates, self._buckets = coordinates, buckets


@jit
def _mix(mixed: int, coordinate: int) -> int:
    mixed = (mixed + coordinate) * 0x2545F4914F6CDD1D
    return mixed ^ (mixed >> 31)


@jit
def _probe(
    buckets: np.ndarray, members: np.ndarray, count: int, keys: np.ndarray, offsets: np.ndarray, slots: np.ndarray
) -> tuple[int, int]:
    """Look up each key plus each offset by linear probing; the table is at most half full.

    Unless `count` is negative, absent keys are inserted until the table is full. Returns the number of keys
    handled and the new count.
    """
    u, dims = np.uint64, keys.shape[1]
    for row in range(len(keys)):
        for column in range(len(offsets)):
            mixed = 0
            for axis in range(dims):
                mixed = _mix(mixed, keys[row, axis] + offsets[column, axis])
            while True:
                bucket = u(mixed & (len(buckets) - 1))
                slot, same = buckets[bucket], True
                for axis in range(dims):
                    same &= members[u(slot), axis] == keys[row, axis] + offsets[column, axis]
                if same or slot == 0:
                    break
                mixed += 1
            if slot == 0 and count >= 0:
                if count + 1 == len(members):
                    return row, count
                count += 1
                buckets[bucket] = slot = count
                for axis in range(dims):
                    members[count, axis] = keys[row, axis] + offsets[column, axis]
            slots[row, column] = slot
    return len(keys), count
