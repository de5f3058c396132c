"""One point at a time on a Gaussian store, on the CPU.

For a single point, tensor operations and tile look-ups cost far more than the arithmetic. A cursor
remembers where its tile's surroundings are stored, and calls the compiled loops directly.
"""

import numpy as np

from . import gaussian_loops as loops
from .gaussian import GaussianBasis
from .store import InformationStore
from .tiles import scatter_add_arrays

Tile = tuple[int, ...]

_ONE_POINT = np.array([0, 1])


class Cursor:
    """Points are (1, d) arrays in the tile's local coordinates."""

    def __init__(self, store: InformationStore, tile: Tile) -> None:
        assert isinstance(store.basis, GaussianBasis)
        self.tile, self._store, self._basis = tile, store, store.basis
        self._tiles = np.array([tile])
        self._stored = -1

    def add(self, local: np.ndarray, precision: float, value: float) -> None:
        store, basis = self._store, self._basis
        self._locate()
        if not self._complete:
            store.allocate(self._tiles, local, local)
            self._locate()
        for array, table, footprint, bump, amount in (
            (store.information, self._information, basis.information_footprint, basis.square, precision * basis.height),
            (store.nodes, self._nodes, basis.vector_footprint, basis.function, precision * value),
        ):
            patch = np.zeros((1, len(footprint.which)))
            loops.splat(local, _ONE_POINT, _ONE_POINT[1:], *bump, np.array([amount]), basis.height, patch)
            scatter_add_arrays(array.data.numpy(), table, footprint.which, footprint.column, patch)

    def mean(self, local: np.ndarray) -> float:
        self._locate()
        basis, field = self._basis, np.empty(1)
        weights = self._store.nodes.data.numpy(), self._nodes, basis.support.which, basis.support.column
        loops.combine(local, _ONE_POINT, *basis.function, *weights, basis.height, field)
        return field.item()

    def _locate(self) -> None:
        """Slots never change, but new tiles may have filled in absent ones."""
        store = self._store
        if self._stored != (stored := len(store.information.index) + len(store.nodes.index)):
            self._stored = stored
            self._information = store.information.locate(self._tiles, self._basis.information_footprint)
            self._nodes = store.nodes.locate(self._tiles, self._basis.support)
            self._complete = bool(self._information.all() and self._nodes.all())
