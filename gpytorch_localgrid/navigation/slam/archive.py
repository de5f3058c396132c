"""The waypoints that a SLAM filter has set aside, and which ones it should set aside or recall next.

Each is kept as a Gaussian given a few parents and the constant states, so it follows their later corrections and comes
back correlated with the pose. To recall one, its ancestors must be active. Parents have a higher rank, and ranks
interleave along the path as in a skip list, so a waypoint's ancestors grow only with the logarithm of their number.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _undo
from .core import EARTH

_BITS = 48
_AROUND = list(itertools.product((-1, 0, 1), repeat=3))

Cell = tuple[int, ...]


class Conditional(NamedTuple):
    """A waypoint's place and value, (6,), given the constant states and its parents'. Means are as it left them."""

    parents: list[int]
    own: Tensor
    given: Tensor
    gain: Tensor
    covariance: Tensor

    def mean(self, core: Tensor, parents: Sequence[Tensor]) -> Tensor:
        return torch.addmv(self.own, self.gain, torch.cat([core[EARTH:].flatten(), *parents]) - self.given)


@functools.lru_cache(8192)
def ranked(number: int) -> int:
    """A key that sorts the highest rank first: the number with its bits reversed."""
    return int(f"{number:0{_BITS}b}"[::-1], 2)


class Archive:
    """Archived waypoints are found through the cells of an unbounded lattice, `reach` lengthscales wide."""

    def __init__(self, lengths: list[float], reach: float) -> None:
        self.held: dict[int, Conditional] = {}
        self._lengths, self._reach = lengths, reach
        self._cells: dict[Cell, dict[int, list[float]]] = {}
        self._count = self._clock = 0
        # Of the active waypoints: when each was last needed, and its likely parents, which are needed as long.
        self._touched: dict[int, int] = {}
        self._parents: dict[int, list[int]] = {}

    def announce(self, neighbours: list[int]) -> int:
        """The number of a new, active waypoint."""
        number, self._count = self._count, self._count + 1
        rank = ranked(number)
        self._parents[number] = [other for other in (number & (number - 1), *neighbours) if ranked(other) < rank]
        self._touched[number] = self._clock
        return number

    def touch(self, numbers: list[int]) -> None:
        """Begin a step, in which these active waypoints are used."""
        _undo.keep(vars(self), self._touched, self._parents)
        self._clock += 1
        self._touched.update(dict.fromkeys(numbers, self._clock))

    def wanted(
        self, position: list[float], active: list[float], count: int, most: int
    ) -> tuple[list[tuple[float, int]], list[int]]:
        """Given the sorted distances of active waypoints, the archived ones among the `count` nearest, with theirs.

        Also up to `most` waypoints to recall for them, parents first.
        """
        if not self.held:
            return [], []
        here, limit = self._scaled(position), active[count - 1] if len(active) >= count else self._reach
        x, y, z = self._cell(here)
        cells = filter(None, (self._cells.get((x + i, y + j, z + k)) for i, j, k in _AROUND))
        close = [(far, number) for cell in cells for number, at in cell.items() if (far := math.dist(here, at)) < limit]
        nearest = heapq.nsmallest(count, close + [(far, -1) for far in active])
        wanted = [(far, number) for far, number in nearest if number >= 0]
        recalls: list[int] = []
        for _, number in wanted:
            if len(recalls) < most:
                recalls += sorted(self._archived_line(number) - set(recalls), key=ranked)
        return wanted, recalls[:most]

    def least_needed(self, active: list[int]) -> int:
        """The one unused for longest, where time passes half as fast for every second waypoint, and so on."""
        order, touched = sorted(active, key=ranked, reverse=True), self._touched
        for number in order:
            last = touched[number]
            for parent in self._parents[number]:
                if touched.get(parent, last) < last:
                    touched[parent] = last
        return max(order, key=lambda number: (self._clock - touched[number]) / (number & -number or 2**_BITS))

    def hold(self, number: int, conditional: Conditional) -> None:
        self._touched.pop(number, None)
        self._parents.pop(number, None)
        place = self._scaled(conditional.own.tolist())
        cell = self._cells.setdefault(self._cell(place), {})
        _undo.keep(cell)
        _undo.keep_entry(self.held, number)
        self.held[number], cell[number] = conditional, place

    def release(self, number: int) -> None:
        conditional = self.held[number]
        cell = self._cells[self._cell(self._scaled(conditional.own.tolist()))]
        _undo.keep(cell)
        _undo.keep_entry(self.held, number)
        del self.held[number], cell[number]
        self._touched[number], self._parents[number] = self._clock, conditional.parents

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        active = [[number, clock, list(self._parents[number])] for number, clock in self._touched.items()]
        held = [[number, list(conditional.parents)] for number, conditional in self.held.items()]
        parts = [part.flatten() for conditional in self.held.values() for part in conditional[1:]]
        settings = {"count": self._count, "clock": self._clock, "active": active, "held": held}
        return settings, {"archive": torch.cat(parts)} if parts else {}

    def restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self._count, self._clock, first = settings["count"], settings["clock"], 0
        for number, parents in settings["held"]:
            width = 12 + 6 * len(parents)
            sizes = [6, width, 6 * width, 36]
            own, given, gain, covariance = tensors["archive"][first : first + sum(sizes)].clone().split(sizes)
            self.hold(number, Conditional(list(parents), own, given, gain.view(6, -1), covariance.view(6, 6)))
            first += sum(sizes)
        for number, clock, parents in settings["active"]:
            self._touched[number], self._parents[number] = clock, list(parents)

    def _archived_line(self, number: int) -> set[int]:
        """It and its archived ancestors. Their active parents are marked as needed."""
        line, open_ = {number}, [number]
        while open_:
            for parent in self.held[open_.pop()].parents:
                if parent not in self.held:
                    self._touched[parent] = self._clock
                elif parent not in line:
                    line.add(parent)
                    open_.append(parent)
        return line

    def _scaled(self, position: list[float]) -> list[float]:
        return [value / length for value, length in zip(position, self._lengths, strict=False)]

    def _cell(self, place: list[float]) -> Cell:
        return tuple(math.floor(value / self._reach) for value in place)
