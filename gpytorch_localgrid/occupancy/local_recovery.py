"""Answers from a block of nodes around each query (section IV-C). The queries in one tile of cells share a block."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from .information_filter import InformationFilter
from .latent_grid import CHUNK, Box, LatentGrid, box_at, row_products, sorted_chunks

# By the number of axes: a tile's side in cells, and the default halo around it in lengthscales.
_TILE = {1: 32, 2: 8, 3: 4}
_HALO = {1: 12.0, 2: 5.0, 3: 3.0}
_SCHUR_TILE = {1: 8, 2: 8, 3: 2}
_CACHE_BYTES = 2**26
_COPIES = 4  # of a block, while it is gathered and factorised


class Blocks:
    """Boxes of one size: a tile and a halo on every side, moved inwards at the grid's edge."""

    def __init__(self, grid: LatentGrid, tile: int, halos: Sequence[int]) -> None:
        self._grid, self._tile, self._halos = grid, tile, list(halos)
        self.sizes = [min(tile + 2 * halo, count) for halo, count in zip(halos, grid.shape, strict=True)]

    def answer(self, x: Tensor, work: Callable[[Box, list[Tensor]], Tensor]) -> Tensor:
        """`work` gets a block, and the factors of k / variance between its queries and its nodes."""
        grid, at = self._grid, self._grid.locate(x)
        corners = at.detach().floor().long() // self._tile * self._tile
        shape, sizes, halos = corners.new_tensor([list(grid.shape), self.sizes, self._halos])
        corners, order, parts = torch.minimum(corners - halos, shape - sizes).clamp_min(0), [], []
        for rows, runs in sorted_chunks(corners, grid.shape, CHUNK // math.prod(self.sizes)):
            factors = [factor.split(runs) for factor in grid.towards(at[rows], corners[rows], self.sizes)]
            for own, *lines in zip(corners[rows].split(runs), *factors, strict=True):
                parts.append(work(box_at(own[0].tolist(), self.sizes), lines))
            order.append(rows)
        return torch.cat(parts)[torch.cat(order).argsort()]


def variance_blocks(grid: LatentGrid, halo: float | None, memory_limit: float) -> Blocks:
    dims = len(grid.shape)
    halos = [max(math.ceil((halo or _HALO[dims]) * axis.length), 2) for axis in grid.axes]
    blocks = Blocks(grid, _TILE[dims], halos)
    _check_size(blocks.sizes, blocks.sizes, memory_limit, "Choose a smaller halo, larger cells or a shorter kernel")
    return blocks


class LocalRecovery:
    """Keeps what queries have factorised, so it must be replaced when the statistics change."""

    def __init__(self, statistics: InformationFilter, blocks: Blocks) -> None:
        self._statistics, self._grid, self._blocks = statistics, statistics.grid, blocks
        self._cache: dict[tuple[object, ...], Tensor] = {}
        self._diagonal_inverse: Tensor | None = None

    def variance(self, x: Tensor) -> Tensor:
        """lambda + k^T (K + Gamma)^-1 k, with both terms for the block's nodes alone.

        The second term by itself is too small, since it takes the weights outside the block as known. The first gives
        back what they would have explained, and makes the sum exact where there are no data.
        """
        variance, sides = self._grid.variance, [slice(0, size) for size in self._blocks.sizes]
        roots = [_cholesky(axis.prior(side, side)) for axis, side in zip(self._grid.axes, sides, strict=True)]

        def work(box: Box, factors: list[Tensor]) -> Tensor:
            if not self._statistics.diagonal[box].any():
                return variance + 0 * factors[0][:, 0]
            root = self._cached("root", box, lambda: _cholesky(self._statistics.block(box, box)))
            explained = torch.stack([_squares(*pair) for pair in zip(roots, factors, strict=True)]).prod(0)
            return variance * (1 - explained).clamp_min(0) + _squares(root, self._covariances(factors))

        return self._blocks.answer(x, work)

    def schur_mean(self, x: Tensor, memory_limit: float) -> Tensor:
        """The approximation that follows proposition 2. The block holds every node that its queries' k reaches."""
        grid = self._grid
        blocks = Blocks(grid, _SCHUR_TILE[len(grid.shape)], [(width + 1) // 2 for width in grid.widths])
        around = [
            min(size + 2 * axis.width - 2, axis.count) for size, axis in zip(blocks.sizes, grid.axes, strict=True)
        ]
        _check_size(blocks.sizes, around, memory_limit, 'Use recovery="cg", larger cells or a shorter kernel')

        def work(box: Box, factors: list[Tensor]) -> Tensor:
            return self._covariances(factors) @ self._cached("weights", box, lambda: self._schur_weights(box))

        return blocks.answer(x, work)

    def _schur_weights(self, box: Box) -> Tensor:
        statistics = self._statistics
        around = tuple(
            slice(max(part.start - axis.width + 1, 0), min(part.stop + axis.width - 1, axis.count))
            for part, axis in zip(box, self._grid.axes, strict=True)
        )
        if not statistics.vector[around].any():
            return torch.zeros_like(statistics.vector[box]).flatten()
        if self._diagonal_inverse is None:
            self._diagonal_inverse = statistics.diagonal_inverse()
        outer = self._diagonal_inverse[around].clone()
        outer[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, around, strict=True))].zero_()
        coupling = statistics.block(box, around)
        scaled = coupling * outer.flatten()
        # With D in place of the true inverse, this need not be positive definite.
        complement = statistics.block(box, box) - scaled @ coupling.T
        vector = statistics.vector[box].flatten() - scaled @ statistics.vector[around].flatten()
        return torch.linalg.solve(complement, vector)

    def _covariances(self, factors: list[Tensor]) -> Tensor:
        return row_products(torch.full_like(factors[0][:, 0], self._grid.variance), factors)

    def _cached(self, kind: str, box: Box, compute: Callable[[], Tensor]) -> Tensor:
        key = kind, *(part.start for part in box)
        if key not in self._cache:
            with torch.inference_mode(False):  # a later query may want gradients through it
                value = compute()
            while self._cache and (len(self._cache) + 1) * value.nbytes > _CACHE_BYTES:
                del self._cache[next(iter(self._cache))]
            self._cache[key] = value
        return self._cache[key]


def _squares(root: Tensor, rows: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, rows.T, upper=False).square().sum(0)


def _cholesky(matrix: Tensor) -> Tensor:
    """Under nearly noiseless data, rounding in Gamma can outweigh K. The diagonal then grows by about as much."""
    for exponent in range(-15, -3):
        root, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return root
        matrix.diagonal().mul_(1 + 10.0**exponent)
    return torch.linalg.cholesky(matrix)


def _check_size(rows: Sequence[int], columns: Sequence[int], memory_limit: float, advice: str) -> None:
    if (size := 8 * _COPIES * math.prod(rows) * math.prod(columns)) > memory_limit:
        raise MapSizeError(
            f"A query's block of {' x '.join(map(str, rows))} nodes would take about {format_bytes(size)}, and the "
            f"memory limit is {format_bytes(memory_limit)}. {advice}, or raise the limit."
        )
