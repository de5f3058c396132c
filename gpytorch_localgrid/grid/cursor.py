"""One point at a time on a Gaussian store, on the CPU.

For a single point, tensor operations and tile look-ups cost far more than the arithmetic. A cursor
works out once where the numbers around its tile are stored, and then needs one compiled call per point.
"""

import math

import numpy as np

from .. import _undo
from .._compiled import jit
from .footprint import Footprint
from .gaussian import CUT, GaussianBasis
from .store import InformationStore
from .tiles import TileArray

Tile = tuple[int, ...]


def addresses(array: TileArray, tile: np.ndarray, footprint: Footprint) -> np.ndarray:
    """Where the footprint's entries around a (1, d) tile are in the flattened data; -1 where absent."""
    slots = array.locate(tile, footprint)[0, footprint.which]
    return np.where(slots > 0, slots * array.data.shape[1] + footprint.column, -1)


class Cursor:
    """Points are arrays of lattice coordinates that the tile owns. Any new tile in the store outdates a cursor.

    Attributes:
        nodes: a flat view of the data of ``store.nodes``.
        complete: whether every tile that a point could add to is stored.
    """

    def __init__(self, store: InformationStore, tile: Tile) -> None:
        basis, tiles = store.basis, np.array([tile])
        assert isinstance(basis, GaussianBasis)
        self.tile, self.nodes = tile, store.nodes.data.numpy().reshape(-1)
        self._information = store.information.data.numpy().reshape(-1)
        self._squares = addresses(store.information, tiles, basis.information_footprint)
        self._weights = addresses(store.nodes, tiles, basis.support)
        self._layout = np.array(
            [*basis.function[:2], *basis.square[:2], store.nodes.tile_size, *(tiles[0] * basis.tile_side)]
        )
        self._shape = np.array([basis.height, *basis.function.rates])
        self.complete = self._squares.min() >= 0 and self._weights.min() >= 0
        self._store, self._added = store, np.zeros(1, np.int64)

    def visit(self, point: np.ndarray, precision: float = 0.0, value: float = 0.0) -> float:
        """The field at the point, for the stored weights. With a precision, also add a measurement there."""
        if precision:
            _undo.on_failure(self._take_back, self._added.item(), point, precision, value)
        return _visit(
            self._information, self._squares, self.nodes, self._weights, self._layout, self._shape,
            point, precision, value, self._added,
        )  # fmt: skip

    def _take_back(self, added_before: int, point: np.ndarray, precision: float, value: float) -> None:
        """Subtract a measurement, as copying its tiles beforehand would slow every step.

        The compiled loop counts what it adds, since Ctrl-C can fall between it and the next line of Python.
        """
        if self._added.item() > added_before:
            Cursor(self._store, self.tile).visit(point, -precision, value)  # the store may have grown since


@jit
def _axes(local: np.ndarray, rates: np.ndarray, low: int, width: int, density: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian along each axis and the range where it matters, padded in front to three axes."""
    values, ranges = np.ones((3, width)), np.zeros((3, 2), np.int64)
    ranges[:, 1] = 1
    for axis in range(len(local)):
        padded, centre, rate = axis + 3 - len(local), local[axis] * density - low, rates[axis] / density
        reach = math.sqrt(CUT / rate)
        ranges[padded, 0], ranges[padded, 1] = (
            max(math.ceil(centre - reach), 0),
            min(math.floor(centre + reach) + 1, width),
        )
        for j in range(ranges[padded, 0], ranges[padded, 1]):
            values[padded, j] = math.exp(-rate * (centre - j) ** 2)
    return values, ranges


@jit
def _visit(
    information: np.ndarray, squares: np.ndarray, nodes: np.ndarray, weights: np.ndarray,
    layout: np.ndarray, shape: np.ndarray, point: np.ndarray, precision: float, value: float, added: np.ndarray,
) -> float:  # fmt: skip
    u, local, height, rates, field = np.uint64, point - layout[5:], shape[0], shape[1:], 0.0
    width, to_vector = layout[1], layout[4]
    values, ranges = _axes(local, rates, layout[0], width, 1)
    for i in range(ranges[0, 0], ranges[0, 1]):
        for j in range(ranges[1, 0], ranges[1, 1]):
            for k in range(ranges[2, 0], ranges[2, 1]):
                address = weights[u((i * width + j) * width + k)]
                if address >= 0:
                    function = height * values[0, i] * values[1, j] * values[2, u(k)]
                    field += function * nodes[u(address)]
                    if precision:
                        nodes[u(address + to_vector)] += function * precision * value
    if precision:
        added[0] += 1
        width = layout[3]
        values, ranges = _axes(local, rates, layout[2], width, 2)
        for i in range(ranges[0, 0], ranges[0, 1]):
            for j in range(ranges[1, 0], ranges[1, 1]):
                amount = precision * height**2 * values[0, i] * values[1, j]
                for k in range(ranges[2, 0], ranges[2, 1]):
                    address = squares[u((i * width + j) * width + k)]
                    if address >= 0:
                        information[u(address)] += amount * values[2, u(k)]
    return field
