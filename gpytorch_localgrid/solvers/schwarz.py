"""The additive Schwarz preconditioner: the sum of the inverses of overlapping windows of A."""

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from ..grid.blocks import window_block, window_blocks, windows_at_once
from ..grid.footprint import Footprint, rounded_tile
from ..grid.index import TileIndex
from ..grid.store import InformationStore
from ..grid.tiles import gather, scatter_add
from . import cholesky


def overlaps(store: InformationStore, tiles: np.ndarray) -> np.ndarray:
    return np.array([store.basis.overlap(peak) for peak in store.peaks(tiles).tolist()])


def factor_bytes(store: InformationStore, tiles: np.ndarray) -> np.ndarray:
    """The memory that each tile's window takes in a preconditioner."""
    halos, level = np.unique(overlaps(store, tiles), return_inverse=True)
    per_entry = 2 if _compiled.applies(store.nodes.data) else 8
    return np.array([per_entry * len(rounded_tile(store.basis.dims, int(halo))) ** 2 for halo in halos])[level]


class SchwarzPreconditioner:
    """One window per tile. It acts on vectors laid out by `index`, which holds every stored tile a window touches."""

    def __init__(self, store: InformationStore, tiles: np.ndarray) -> None:
        halos = overlaps(store, tiles)
        levels = [(rounded_tile(store.basis.dims, int(halo)), tiles[halos == halo]) for halo in np.unique(halos)]
        self.slots = np.unique(np.concatenate([store.surrounding(part, window.tiles) for window, part in levels]))
        self.index = TileIndex.of(store.nodes.index.members[self.slots - 1])
        self._levels = [
            (window, self.index.around(part, window.tiles), _factors(store, part, window)) for window, part in levels
        ]

    def __call__(self, residual: Tensor) -> Tensor:
        result = torch.from_numpy(np.zeros(residual.shape)) if residual.is_cpu else torch.zeros_like(residual)
        for window, table, factors in self._levels:
            scatter_add(result, table, window, _solve(factors, residual, table, window))
        return result


def _factors(store: InformationStore, tiles: np.ndarray, window: Footprint) -> Tensor:
    """Dense for torch. For the compiled loop, packed triangles in float32: it is bound by memory traffic,
    and a rounded factor still makes a symmetric positive definite preconditioner."""
    size = len(window)
    if not _compiled.applies(store.nodes.data):
        parts = np.array_split(tiles, -(-len(tiles) // windows_at_once(window)))
        return torch.cat([cholesky.factorise(window_blocks(store, part, window)) for part in parts])
    packed = np.empty((len(tiles), size * (size + 1) // 2), np.float32)

    def work(first: int, last: int) -> None:
        for row in range(first, last):
            _pack(cholesky.factorise(window_block(store, tiles[row : row + 1], window)).numpy(), packed[row])

    _compiled.parallel_ranges(work, np.full(len(tiles), size**3 // 40))
    return torch.from_numpy(packed)


def _solve(factors: Tensor, residual: Tensor, table: np.ndarray, window: Footprint) -> Tensor:
    if factors.dim() == 3:
        half = torch.linalg.solve_triangular(factors.mT, gather(residual, table, window)[..., None], upper=False)
        return torch.linalg.solve_triangular(factors, half, upper=True)[..., 0].contiguous()
    result = np.empty((len(table), len(window)))

    def work(first: int, last: int) -> None:
        part = slice(first, last)
        _solve_packed(factors.numpy()[part], residual.numpy(), table[part], window.which, window.column, result[part])

    _compiled.parallel_ranges(work, np.full(len(table), len(window) ** 2 // 2))
    return torch.from_numpy(result)


@_compiled.jit
def _pack(factor: np.ndarray, packed: np.ndarray) -> None:
    start = 0
    for i in range(len(factor)):
        row, target = factor[i, i:], packed[start : start + len(factor) - i]
        for j in range(len(row)):
            target[j] = row[j] if abs(row[j]) > 1e-30 else 0.0  # subnormal numbers are slow
        start += len(row)


@_compiled.jit
def _solve_packed(
    factors: np.ndarray,
    residual: np.ndarray,
    table: np.ndarray,
    which: np.ndarray,
    column: np.ndarray,
    result: np.ndarray,
) -> None:
    u, size = np.uint64, len(which)
    for tile in range(len(table)):
        packed, vector, start = factors[tile], result[tile], 0
        for i in range(size):
            vector[i] = residual[table[tile, which[i]], column[i]]
        for i in range(size):
            value = vector[i] / packed[start]
            vector[i] = value
            for j in range(size - 1 - i):
                vector[u(i + 1 + j)] -= value * packed[u(start + 1 + j)]
            start += size - i
        for i in range(size - 1, -1, -1):
            start -= size - i
            total = 0.0
            for j in range(size - 1 - i):
                total += vector[u(i + 1 + j)] * packed[u(start + 1 + j)]
            vector[i] = (vector[i] - total) / packed[start]
