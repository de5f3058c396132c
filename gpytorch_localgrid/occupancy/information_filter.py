"""The paper's gamma and Gamma (eq. 16 and 17), in memory linear in the cells.

Each point's k is cut to a box of nodes, and its whole outer product is kept, so Gamma stays positive semidefinite.
With a separable kernel an entry is unchanged when its two nodes swap their places along any one axis. So a node's
stencil needs only the offsets that are positive on every axis: a quarter of them in 2-D, and an eighth in 3-D.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import accumulate, pairwise, product
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _compiled, _undo
from .._errors import MapSizeError, format_bytes
from . import information_loops
from .latent_grid import CHUNK, Box, LatentGrid, box_at, row_products, sorted_chunks

# In cells: the points of a tile are added by one matrix product.
_TILE = {1: 64, 2: 12, 3: 4}
_SPARSE_ENTRY_BYTES = 96  # at the peak of sorting


class InformationFilter:
    """The sums over all measurements.

    Attributes:
        vector: gamma, shaped like the grid.
        stencils: (*widths, *shape). Entry [offset, node] is Gamma[node, node + offset].
    """

    def __init__(self, grid: LatentGrid) -> None:
        self.grid, self._dims = grid, len(grid.shape)
        self.vector = torch.zeros(grid.shape, dtype=torch.float64, device=grid.device)
        self.stencils = self.vector.new_zeros(*grid.widths, *grid.shape)

    @property
    def diagonal(self) -> Tensor:
        return self.stencils[(0,) * self._dims]

    def add(self, x: Tensor, y: Tensor, noise: Tensor) -> None:
        """Eq. 17, for (n, d) points with (n,) labels and noise variances."""
        grid = self.grid
        add = partial(information_loops.add, self.vector, self.stencils) if _compiled.applies(x) else self._add_tiles
        at = grid.locate(x)
        starts = grid.starts(at)
        self._keep_nodes(starts)
        for rows, _ in sorted_chunks(starts, grid.shape, CHUNK // max(grid.widths) ** 2):
            factors = grid.towards(at[rows], starts[rows], grid.widths)
            weights = grid.variance / (grid.unexplained(starts[rows], factors) + noise[rows])
            add(starts[rows], factors, weights * y[rows], weights * grid.variance)

    def merge(self, other: "InformationFilter") -> None:
        vector, stencils = other.vector.to(self.grid.device), other.stencils.to(self.grid.device)
        # The sums are replaced and not added to, so that undoing the merge is putting the old ones back.
        _undo.keep(vars(self))
        with torch.inference_mode(False):
            self.vector, self.stencils = self.vector + vector, self.stencils + stencils

    def _keep_nodes(self, starts: Tensor) -> None:
        """Note how to undo what is about to be added to the boxes of nodes that begin at these (n, d) places."""
        low = starts.amin(0)
        sizes = [last + width for last, width in zip((starts.amax(0) - low).tolist(), self.grid.widths, strict=True)]
        reached = torch.zeros(sizes, dtype=torch.bool, device=starts.device)
        reached[(starts - low).unbind(1)] = True
        for axis, width in enumerate(self.grid.widths):
            reached = reduce(torch.logical_or, (reached.roll(shift, axis) for shift in range(width)))
        nodes: Any = (..., *(reached.nonzero() + low).unbind(1))
        for sums in (self.vector, self.stencils):
            _undo.on_failure(sums.__setitem__, nodes, sums[nodes])

    def _add_tiles(self, starts: Tensor, factors: list[Tensor], y: Tensor, weights: Tensor) -> None:
        grid, tile = self.grid, _TILE[self._dims]
        sizes = [min(axis.width + tile - 1, axis.count) for axis in grid.axes]
        corners = torch.minimum(starts // tile * tile, starts.new_tensor(grid.shape) - starts.new_tensor(sizes))
        pairs = [width * size for width, size in zip(grid.widths, sizes, strict=True)]
        for rows, runs in sorted_chunks(corners, grid.shape, CHUNK // max(pairs[0], math.prod(pairs[1:]))):
            shifts = starts[rows] - corners[rows]
            lines = [_shifted(factor[rows], shifts[:, i], sizes[i]) for i, factor in enumerate(factors)]
            self._add_runs(corners[rows], runs, lines, y[rows], weights[rows])

    def _add_runs(self, corners: Tensor, runs: list[int], factors: list[Tensor], y: Tensor, weights: Tensor) -> None:
        sizes, edges = [factor.shape[1] for factor in factors], [0, *accumulate(runs)]
        pairs = [
            pad(factor, (0, width - 1)).unfold(1, factor.shape[1], 1) * factor[:, None]
            for factor, width in zip(factors, self.grid.widths, strict=True)
        ]
        for first, last in pairwise(edges):
            box = box_at(corners[first].tolist(), sizes)
            _add_products(self.vector[box], y[first:last], [factor[first:last] for factor in factors])
            _add_products(self._by_axis(box), weights[first:last], [pair[first:last] for pair in pairs])

    def multiplier(self) -> Callable[[Tensor], Tensor]:
        """v -> (K + Gamma) v, until the next update. It spends nothing on Gamma outside the box that has data."""
        source, target = torch.zeros_like(self.vector), torch.zeros_like(self.vector)
        seen = (self.diagonal > 0).nonzero()
        box = tuple(slice(int(line.min()), int(line.max()) + 1) for line in seen.unbind(1)) if len(seen) else None
        terms = [(target[rows], band, source[columns]) for _, band, rows, columns in (self._bands(box) if box else ())]

        def multiply(values: Tensor) -> Tensor:
            source.copy_(values)
            target.copy_(self.grid.times_prior(values))
            for rows, band, columns in terms:
                rows.addcmul_(band, columns)
            return target.clone()

        return multiply

    def diagonal_inverse(self) -> Tensor:
        """Proposition 2: the diagonal D that brings (K + Gamma) D nearest to the identity."""
        grid, squares = self.grid, torch.zeros_like(self.vector)
        columns = [axis.column[: axis.width].tolist() for axis in grid.axes]
        for offset, band, rows, _ in self._bands(box_at([0] * self._dims, grid.shape)):
            entries = band + grid.variance * math.prod(line[i] for line, i in zip(columns, offset, strict=True))
            squares[rows].addcmul_(entries, entries)
        return (self.diagonal + grid.variance * math.prod(line[0] for line in columns)) / squares

    def block(self, rows: Box, columns: Box) -> Tensor:
        """The dense part of K + Gamma between two boxes of nodes, of which the second holds the first."""
        entries = self._by_axis(tuple(slice(b.start, a.stop) for a, b in zip(rows, columns, strict=True)))
        priors = []
        for place, (axis, one, other) in enumerate(zip(self.grid.axes, rows, columns, strict=True)):
            distances, lesser = axis.pairs(one, other)
            index = distances.clamp_max(axis.width - 1) * (one.stop - other.start) + lesser - other.start
            entries = entries.flatten(place, place + 1).index_select(place, index.flatten())
            entries *= (distances < axis.width).reshape(-1, *[1] * (entries.dim() - place - 1))
            priors.append(axis.prior(one, other))
        entries = entries.reshape([size for prior in priors for size in prior.shape])
        entries = entries.permute(*range(0, 2 * self._dims, 2), *range(1, 2 * self._dims, 2))
        prior = reduce(torch.kron, priors[1:], self.grid.variance * priors[0])
        return prior.view(entries.shape).add_(entries).view(prior.shape)

    def sparse_matrix(self, memory_limit: float) -> Tensor:
        if (size := _SPARSE_ENTRY_BYTES * 2**self._dims * int(self.stencils.count_nonzero())) > memory_limit:
            raise MapSizeError(
                f"Gamma as a sparse tensor would take up to {format_bytes(size)}, and the memory limit is "
                f"{format_bytes(memory_limit)}. Raise the limit, or read its diagonal with information(x)."
            )
        count, indices, values = self.vector.numel(), [], []
        numbers = torch.arange(count, device=self.grid.device).reshape(self.grid.shape)
        for _, band, rows, columns in self._bands(box_at([0] * self._dims, self.grid.shape)):
            used = band != 0
            indices.append(torch.stack([numbers[rows][used], numbers[columns][used]]))
            values.append(band[used])
        entries = torch.cat(indices, 1), torch.cat(values)
        return torch.sparse_coo_tensor(
            *entries, (count, count), device=numbers.device, check_invariants=False
        ).coalesce()

    def _by_axis(self, box: Box) -> Tensor:
        """A view of some nodes' stencils, indexed by offset and node on the first axis, then on the second."""
        return self.stencils[(slice(None),) * self._dims + box].permute(
            [i + half for i in range(self._dims) for half in (0, self._dims)]
        )

    def _bands(self, box: Box) -> Iterator[tuple[tuple[int, ...], Tensor, Box, Box]]:
        """Each diagonal of Gamma within a box: the size of its offset, its entries, and their rows and columns."""
        reaches = [range(min(width, part.stop - part.start)) for width, part in zip(self.grid.widths, box, strict=True)]
        for offset in product(*reaches):
            lower = [slice(part.start, part.stop - step) for part, step in zip(box, offset, strict=True)]
            upper = [slice(part.start + step, part.stop) for part, step in zip(box, offset, strict=True)]
            band = self.stencils[offset][tuple(lower)]
            for ends in product(*([(a, a)] if a == b else [(a, b), (b, a)] for a, b in zip(lower, upper, strict=True))):
                rows, columns = zip(*ends, strict=True)
                yield offset, band, rows, columns


def _shifted(values: Tensor, shifts: Tensor, size: int) -> Tensor:
    """Each row moved to the right within `size` zeros."""
    places = shifts[:, None] + torch.arange(values.shape[1], device=values.device)
    return values.new_zeros(len(values), size).scatter_(1, places, values)


def _add_products(target: Tensor, weights: Tensor, factors: list[Tensor]) -> None:
    """Add the weighted sum over the rows of the outer products of their factors."""
    target += (factors[0].flatten(1).T @ row_products(weights, factors[1:])).view(target.shape)
