"""The compiled twin of a streaming step, for RBF maps on the CPU.

The plain solver factorises a window for every step. Here the windows in use stay factorised and follow
each measurement by a rank-one update, which costs the square of their size and not the cube.
"""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .. import _undo
from .._compiled import jit
from ..grid.cursor import Cursor, Tile, addresses
from ..grid.gaussian import GaussianBasis
from ..grid.gaussian_loops import evaluate
from ..grid.store import InformationStore
from .cholesky import add_outer_product, solve_lower, solve_upper, split_squares
from .streaming import StreamingSolver
from .variance import BLEND
from .window import Window, smoothstep

# A window that sits out this many measurements costs more to follow than to rebuild.
_IDLE_LIMIT = 8

_Bound = tuple[np.ndarray, np.ndarray, int, int, np.ndarray, np.ndarray, float, np.ndarray]


class TrackingSolver(StreamingSolver):
    """Points are lists of lattice coordinates."""

    _cursor: Cursor | None
    _bound: WeakKeyDictionary[Window, _Bound]  # the arguments of the loops below, for as long as a window is held

    def __init__(self, store: InformationStore) -> None:
        super().__init__(store)
        assert isinstance(store.basis, GaussianBasis)
        self._basis = store.basis
        self._forget_addresses()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cursor": None, "_bound": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._forget_addresses()

    def release(self) -> None:
        super().release()
        self._forget_addresses()

    def add_point(self, point: list[float], precision: float, value: float) -> None:
        array, cursor = np.array(point), self._cursor_at(point)
        _undo.on_failure(self.recover, [cursor.tile])
        if not cursor.complete:
            cursor = self._make_room(point)
        innovation, answered = value - cursor.visit(array, precision, value), False
        for tile, window in list(self._held.items()):
            own = tile == cursor.tile
            window.idle = 0 if own else window.idle + 1
            window.peak += precision * self._basis.height**2  # an upper bound, which spares most look-ups
            if (
                window.idle > _IDLE_LIMIT
                or window.factor is None
                or (window.peak > window.most and self._outgrown(window))
            ):
                del self._held[tile]
                continue
            if own and window.corrected and self.settled:
                # The window had no residual, so all it has now is this measurement's innovation.
                self._charge(tile, _follow(*self._bind(window), cursor.nodes, array, precision, innovation))
                answered = True
            else:
                _follow(*self._bind(window), cursor.nodes, array, precision, 0.0)
            while window.wider and window.wider.factor is not None:
                window = window.wider
                _follow(*self._bind(window), cursor.nodes, array, precision, 0.0)
        if not answered:
            self._waiting.add(cursor.tile)

    def mean_at(self, point: list[float]) -> float:
        return self._cursor_at(point).visit(np.array(point))

    def variance_at(self, point: list[float]) -> float:
        side, total, array = self._basis.tile_side, 0.0, np.array(point)
        uses: list[tuple[Tile, float]] = [((), 1.0)]  # the tiles whose windows are blended, with their weights
        for z in point:
            lower, upper = math.floor((z + 0.5 - BLEND) / side), math.floor((z + 0.5 + BLEND) / side)
            share = 0.0 if lower == upper else smoothstep((z + 0.5 + BLEND - upper * side) / (2 * BLEND))
            ends = ((lower, 1 - share), (upper, share)) if share else ((lower, 1.0),)
            uses = [((*tile, end), weight * part) for tile, weight in uses for end, part in ends]
        for tile, weight in uses:
            window = self.window(tile)
            total += weight * (self._variance(window, array) if window.peak else self._basis.profile.variance)
        return total

    def tile_of(self, point: list[float]) -> Tile:
        side = self._basis.tile_side
        return tuple([math.floor((z + 0.5) / side) for z in point])

    def holds(self, point: list[float]) -> bool:
        return self.tile_of(point) in self._held

    def _variance(self, window: Window, point: np.ndarray) -> float:
        total, rim = _inverse_form(*self._bind(window), point, window.inner)
        if rim <= window.rim_limit * total:
            return total
        share = smoothstep(min(2 * (rim / total / window.rim_limit - 1), 1.0))
        return total + share * (self._variance(window.widened(), point) - total)

    def _cursor_at(self, point: list[float]) -> Cursor:
        tile = self.tile_of(point)
        if self._cursor is None or tile != self._cursor.tile:
            self._cursor = Cursor(self.store, tile)
        return self._cursor

    def _make_room(self, point: list[float]) -> Cursor:
        tile, before = np.array([self.tile_of(point)]), self.store.nbytes
        local = np.array([point]) - tile * self._basis.tile_side
        try:
            self.store.allocate(tile, local, local)
        finally:
            if self.store.nbytes != before:
                self._forget_addresses()
        return self._cursor_at(point)

    def _forget_addresses(self) -> None:
        self._cursor, self._bound = None, WeakKeyDictionary()

    def _bind(self, window: Window) -> _Bound:
        if (bound := self._bound.get(window)) is None:
            basis, footprint = self._basis, window.footprint
            bound = self._bound[window] = (
                window.factorised().numpy(), footprint.nodes, footprint.low, footprint.side,
                window.tile * basis.tile_side, basis.function.rates, basis.height,
                addresses(self.store.nodes, window.tile, footprint),
            )  # fmt: skip
        return bound

    def _outgrown(self, window: Window) -> bool:
        window.peak = float(self.store.peaks(window.tile)[0])
        return window.peak > window.most


@jit
def _follow(
    factor: np.ndarray, nodes: np.ndarray, low: int, side: int, corner: np.ndarray, rates: np.ndarray, height: float,
    weights: np.ndarray, data: np.ndarray, point: np.ndarray, precision: float, innovation: float,
) -> float:  # fmt: skip
    """Update the factor for a measurement, and the weights for its innovation. Returns the step's squared length."""
    values = evaluate(point - corner, rates, nodes, low, side, height)[0]
    leverage = add_outer_product(factor, values, precision)
    if innovation:
        solve_upper(factor, values)
        for node in range(len(values)):
            if weights[node] >= 0:
                data[weights[node]] += values[node] * innovation * math.sqrt(precision)
    return leverage * precision * innovation**2


@jit
def _inverse_form(
    factor: np.ndarray, nodes: np.ndarray, low: int, side: int, corner: np.ndarray, rates: np.ndarray, height: float,
    weights: np.ndarray, point: np.ndarray, inner: int,
) -> tuple[float, float]:  # fmt: skip
    values = evaluate(point - corner, rates, nodes, low, side, height)[0]
    solve_lower(factor, values)
    return split_squares(values, inner)
