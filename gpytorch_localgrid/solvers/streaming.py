"""Keep the weights solved while measurements arrive one at a time, at a bounded cost each.

A measurement is answered by correcting its tile's window for the residual. A window misses a small share
of each correction, so once a tile's corrections add up, its surroundings are audited and corrected in turn.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from .. import _undo
from ..grid.cursor import Tile
from ..grid.footprint import rounded_tile
from ..grid.groups import Groups
from ..grid.store import InformationStore
from . import batch
from .window import Window

_HELD_WINDOWS = 4
# Squared step lengths that a tile may pile up before its surroundings are audited.
_AUDIT_AFTER = 4.0
# Beyond this many corrections for one query, conjugate gradients are cheaper.
_MOST_CORRECTIONS = 16


class StreamingSolver:
    """Takes measurements into a store, and does the least work that brings its weights up to date."""

    def __init__(self, store: InformationStore) -> None:
        self.store = store
        self.debt: dict[Tile, float] = {}  # squared lengths of the steps since each tile's last audit
        self._batched: set[int] = set()  # slots of `store.nodes` that batches have changed
        self._waiting: set[Tile] = set()  # tiles with streamed measurements that no window has answered
        self._due: set[Tile] = set()  # tiles whose surroundings await an audit
        self._held: dict[Tile, Window] = {}  # least recently used first

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_held": {}}

    @property
    def settled(self) -> bool:
        return not (self._batched or self._waiting or self._due)

    def add(self, groups: Groups, precision: Tensor, values: Tensor, *, streamed: bool) -> None:
        self.release()
        _undo.on_failure(self.recover, ())
        self.store.add(groups, precision, precision * values)
        if streamed:
            self._waiting.update(map(tuple, groups.tiles.tolist()))
        else:
            self.mark(self.store.surrounding(groups.tiles, self.store.basis.support.tiles).tolist())

    def mark(self, slots: Iterable[int]) -> None:
        """Note that A or b changed in these slots of ``store.nodes``."""
        self.release()
        self._batched.update(slots)

    def recover(self, moved: Iterable[Tile]) -> None:
        """After a change was undone: forget the tiles that are gone, and solve again where the weights have `moved`."""
        self.release()
        nodes = self.store.nodes.index
        self._batched = {slot for slot in self._batched if slot <= len(nodes)}
        noted = list({*self._waiting, *self._due, *self.debt})
        slots = nodes.find(np.array(noted, np.int64).reshape(-1, self.store.basis.dims))
        gone = {tile for tile, slot in zip(noted, slots, strict=True) if not slot}
        self._waiting, self._due = self._waiting - gone, self._due - gone
        self.debt = {tile: debt for tile, debt in self.debt.items() if tile not in gone}
        if moved:
            self._batched.update(self._surroundings(moved).tolist())

    def release(self) -> None:
        """Drop the factorised windows."""
        self._held.clear()

    def window(self, tile: Tile) -> Window:
        """The tile's window, kept for the measurements and queries that follow."""
        window = self._held.pop(tile, None)
        if window is None:
            window = Window.around(self.store, tile)
            if len(self._held) == _HELD_WINDOWS:
                del self._held[next(iter(self._held))]
        self._held[tile], window.idle = window, 0
        return window

    def settle(self, progress: batch.Progress | None = None) -> None:
        """Do what is outstanding. If interrupted, it can be called again."""
        if self._batched or len(self._waiting) > _HELD_WINDOWS:
            self._solve_as_batch(self._waiting, progress)
        for tile in sorted(self._waiting):
            self._charge(tile, self.window(tile).correct())
        self._waiting.clear()
        if self._due:
            self._audit()

    def settle_near(self, tiles: np.ndarray, margin: int) -> None:
        """Do what batches have left outstanding within `margin` nodes of these tiles, with the weights beyond fixed."""
        near = self.store.surrounding(tiles, rounded_tile(self.store.basis.dims, margin).tiles)
        stale = sorted(self._batched.intersection(near.tolist()))
        if 2 * len(stale) >= len(self._batched):  # then the rest is not worth a second start
            self.settle()
        elif stale:
            batch.solve(self.store, np.array(stale), within=near, defer=self._batched.update)
            self._batched.difference_update(near.tolist())

    def _charge(self, tile: Tile, step: float) -> None:
        self.debt[tile] = self.debt.get(tile, 0.0) + step
        if self.debt[tile] > _AUDIT_AFTER:
            self._due.add(tile)

    def _surroundings(self, tiles: Iterable[Tile]) -> np.ndarray:
        """The slots where corrections to these tiles' windows leave their residual: just beyond the rim."""
        array, basis = np.array(sorted(tiles)), self.store.basis
        halo = basis.halo(self.store.peaks(array).max())
        return self.store.surrounding(array, rounded_tile(basis.dims, halo + 4).tiles)

    def _solve_as_batch(self, tiles: set[Tile], progress: batch.Progress | None = None) -> None:
        if tiles:
            self._batched.update(self._surroundings(tiles).tolist())
        batch.solve(self.store, np.array(sorted(self._batched)), progress)
        self._batched.clear()
        tiles.clear()

    def _audit(self) -> None:
        """Correct the worst tile nearby until none is beyond the tolerance, or correcting stops paying."""
        store, suspects = self.store, self._surroundings(self._due)
        for _ in range(_MOST_CORRECTIONS if len(self._due) <= _HELD_WINDOWS else 0):
            bounds = batch.error_bounds(store, suspects)
            if bounds.max() <= batch.STREAM_TOLERANCE:
                break
            tile = tuple(store.nodes.index.members[suspects[bounds.argmax()] - 1].tolist())
            step = (self._held.get(tile) or Window.around(store, tile)).correct()
            if step <= batch.STREAM_TOLERANCE:
                break
            suspects = suspects[bounds > batch.STREAM_TOLERANCE]
            if step > _AUDIT_AFTER:
                suspects = np.union1d(suspects, self._surroundings([tile]))
            else:
                self.debt[tile] = self.debt.get(tile, 0.0) + step
        else:
            self._solve_as_batch(set(self._due))
        for tile in self._due:
            self.debt.pop(tile, None)
        self._due.clear()
