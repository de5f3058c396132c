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
        _find(self._buckets, self._coordinates, np.ascontiguousarray(coordinates), offsets, slots)
        return slots

    def insert(self, coordinates: np.ndarray) -> np.ndarray:
        """(n, d) -> (n,) slots, new ones where needed."""
        coordinates = np.ascontiguousarray(coordinates)
        slots, done = np.empty(len(coordinates), np.int64), 0
        while True:
            added, self._count = _insert(
                self._buckets, self._coordinates, self._count, coordinates[done:], slots[done:]
            )
            done += added
            if done == len(coordinates):
                return slots
            self._grow()

    def _grow(self) -> None:
        members, capacity = self.members, 4 * len(self._coordinates)
        coordinates, buckets = np.zeros((capacity, members.shape[1]), np.int64), np.zeros(2 * capacity, np.int64)
        _insert(buckets, coordinates, 0, members, np.empty(len(members), np.int64))
        self._coordinates, self._buckets = coordinates, buckets


@jit
def _bucket(buckets: np.ndarray, members: np.ndarray, key: np.ndarray) -> int:
    """The bucket that holds `key`, or the empty one where it belongs (linear probing, at most half full)."""
    mixed = 0
    for axis in range(len(key)):
        mixed = (mixed + key[axis]) * 0x2545F4914F6CDD1D
        mixed ^= mixed >> 31
    while True:
        bucket = mixed & (len(buckets) - 1)
        slot, same = buckets[bucket], True
        for axis in range(len(key)):
            same &= members[slot, axis] == key[axis]
        if same or slot == 0:
            return bucket
        mixed += 1


@jit
def _find(buckets: np.ndarray, members: np.ndarray, keys: np.ndarray, offsets: np.ndarray, slots: np.ndarray) -> None:
    key = np.empty(keys.shape[1], np.int64)
    for row in range(len(keys)):
        for column in range(len(offsets)):
            for axis in range(len(key)):
                key[axis] = keys[row, axis] + offsets[column, axis]
            slots[row, column] = buckets[_bucket(buckets, members, key)]


@jit
def _insert(
    buckets: np.ndarray, members: np.ndarray, count: int, keys: np.ndarray, slots: np.ndarray
) -> tuple[int, int]:
    """Insert until done or full; returns the number of keys handled and the new count."""
    key = np.empty(keys.shape[1], np.int64)
    for row in range(len(keys)):
        for axis in range(len(key)):
            key[axis] = keys[row, axis]
        bucket = _bucket(buckets, members, key)
        if buckets[bucket] == 0:
            if count + 1 == len(members):
                return row, count
            count += 1
            buckets[bucket] = count
            for axis in range(len(key)):
                members[count, axis] = key[axis]
        slots[row] = buckets[bucket]
    return len(keys), count
