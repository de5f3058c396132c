"""The compiled twin of a streaming step, for RBF maps on the CPU.

The plain solver factorises a window for every step. Here the windows in use stay factorised and follow
each measurement by a rank-one update, which costs the square of their size and not the cube.
"""

import itertools
import math

import numpy as np

from ..grid import gaussian_loops as loops
from ..grid.cursor import Cursor, Tile
from ..grid.gaussian import GaussianBasis
from ..grid.store import InformationStore
from ..grid.tiles import scatter_add_arrays
from . import cholesky
from .streaming import StreamingSolver
from .variance import BLEND, smoothstep
from .window import Window

# A window that sits out this many measurements costs more to follow than to rebuild.
_IDLE_LIMIT = 8


class TrackingSolver(StreamingSolver):
    """Points are lists of lattice coordinates."""

    def __init__(self, store: InformationStore) -> None:
        super().__init__(store)
        assert isinstance(store.basis, GaussianBasis)
        self._basis, self._cursor = store.basis, Cursor(store, (0,) * store.basis.dims)

    def add_point(self, point: list[float], precision: float, value: float) -> None:
        cursor = self._cursor_at(point)
        tile, local = cursor.tile, self._local(point, cursor.tile)
        cursor.add(local, precision, value)
        answered = False
        for other, window in list(self._held.items()):
            window.idle = 0 if other == tile else window.idle + 1
            if window.idle > _IDLE_LIMIT or window.factor is None or self._outgrown(window, precision):
                del self._held[other]
                continue
            factor, values = window.factor.numpy(), self._values(window, local if other == tile else self._local(point, other))
            leverage = cholesky.add_outer_product(factor, values, precision)
            if other == tile and window.corrected and self.settled:
                # The window had no residual, so all it has now is this measurement's innovation.
                innovation = (value - cursor.mean(local)) * math.sqrt(precision)
                cholesky.solve_upper(factor, values)
                self._add_to_weights(window, values * innovation)
                self._charge(tile, leverage * innovation**2)
                answered = True
        if not answered:
            self._waiting.add(tile)

    def mean_at(self, point: list[float]) -> float:
        cursor = self._cursor_at(point)
        return cursor.mean(self._local(point, cursor.tile))

    def variance_at(self, point: list[float]) -> float:
        side, axes, total = self._basis.tile_side, [], 0.0
        for z in point:
            lower, upper = math.floor((z + 0.5 - BLEND) / side), math.floor((z + 0.5 + BLEND) / side)
            share = smoothstep((z + 0.5 + BLEND - upper * side) / (2 * BLEND))
            axes.append([(lower, 1.0)] if lower == upper else [(lower, 1 - share), (upper, share)])
        for uses in itertools.product(*axes):
            tile, shares = zip(*uses, strict=True)
            window, variance = self.window(tile), self._basis.profile.variance
            if window.peak > 0:
                values = self._values(window, self._local(point, tile))
                variance = cholesky.solve_lower(window.factorised().numpy(), values)
            total += math.prod(shares) * variance
        return total

    def tile_of(self, point: list[float]) -> Tile:
        side = self._basis.tile_side
        return tuple([math.floor((z + 0.5) / side) for z in point])

    def holds(self, point: list[float]) -> bool:
        return self.tile_of(point) in self._held

    def _cursor_at(self, point: list[float]) -> Cursor:
        tile = self.tile_of(point)
        if tile != self._cursor.tile:
            self._cursor = Cursor(self.store, tile)
        return self._cursor

    def _local(self, point: list[float], tile: Tile) -> np.ndarray:
        side = self._basis.tile_side
        return np.array([[z - t * side for z, t in zip(point, tile, strict=True)]])

    def _values(self, window: Window, local: np.ndarray) -> np.ndarray:
        basis, footprint = self._basis, window.footprint
        return loops.evaluate(local, basis.function.rates, footprint.nodes, footprint.low, footprint.side, basis.height)[0]

    def _add_to_weights(self, window: Window, change: np.ndarray) -> None:
        nodes, footprint = self.store.nodes, window.footprint
        table = nodes.locate(window.tile, footprint)
        scatter_add_arrays(nodes.data.numpy(), table, footprint.which, footprint.column, change[None])

    def _outgrown(self, window: Window, precision: float) -> bool:
        """Whether the new measurement calls for a wider halo. An upper bound on the peak spares most look-ups."""
        window.peak += precision * self._basis.height**2
        if self._basis.halo(window.peak) != window.halo:
            window.peak = float(self.store.peaks(window.tile)[0])
        return self._basis.halo(window.peak) != window.halo
