"""The log-determinant of a whole map's information matrix A, with its gradient, and solves with A.

Where it is affordable A is eliminated exactly, as a band. Otherwise each tile is eliminated against only the earlier
nodes near it. That gives a sparse triangular G with G A G^T close to the identity (a factorised sparse approximate
inverse), which preconditions conjugate gradients. As the diagonal of G A G^T is exactly one,

    log |A| = -2 log |G| - |G A G^T - I|^2 / 2 + ...,

so the first term has a second-order error, which one product with A measures. Where wider windows do not make it
negligible, the rest is estimated from a few fixed random vectors (stochastic Lanczos quadrature).
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from ..grid.basis import Basis
from ..grid.blocks import WindowAssembly, windows_at_once
from ..grid.footprint import TILE_SIDE, Footprint, flatten, on_device, padded_tile, rounded_tile
from ..grid.index import TileIndex
from ..grid.product import coupled_offsets
from ..grid.tiles import TileArray, addresses, gather
from ..operators.block_tridiagonal import LEAST_BLOCK, from_entries
from ..operators.gradients import Piece, with_gradient, with_gradient_of_pieces
from .cholesky import IndefiniteError
from .lanczos import conjugate_gradients

# A node whose diagonal is this close to one changes the likelihood by about as much, and is left out.
_NEGLIGIBLE = 1e-9
# Blocks times their width cubed. This much takes a few seconds on two cores, with the backward pass.
_AFFORDABLE = 1e10
_COST_OF_A_BLOCK = 5e6
# The error in log |A|, per measurement, that is negligible.
_TOLERANCE = 1e-3
_HALOS = {1: (32, 128), 2: (6, 10), 3: (3,)}
_MOST_PROBES = 8

Product = Callable[[Tensor], Tensor]


class LatticeMatrix(NamedTuple):
    """A = I + what `basis.entries` reads from `array`. Vectors have a row per node, in the order of the array's data.

    Gradients reach the array's data, and `rates`: (d,) zeros, whose change scales an entry at offset k by
    exp(-rates . k^2).
    """

    basis: Basis
    array: TileArray
    rates: Tensor

    def diagonal(self) -> np.ndarray:
        """(tiles, nodes of a tile), less the identity."""
        return self.array.channel(0)[1 : len(self.array) + 1].detach().abs().cpu().numpy()


class Band:
    """The exact elimination. Nodes are numbered slab by slab along the longest axis."""

    def __init__(self, matrix: LatticeMatrix) -> None:
        basis, diagonal = matrix.basis, matrix.diagonal()
        tile, own = np.nonzero(diagonal >= min(_NEGLIGIBLE, diagonal.max()))
        nodes = matrix.array.index.members[tile] * basis.tile_side + padded_tile(basis.dims, 0).nodes[own]
        axes = np.argsort(np.ptp(nodes, axis=0))
        order = np.lexsort(nodes.T[axes])
        self._matrix, self._nodes = matrix, nodes[order]
        self._places = on_device(((tile + 1) * matrix.array.tile_size + own)[order], matrix.rates)
        offsets = coupled_offsets(basis, radius := basis.coupling_radius(diagonal.max()))
        self._offsets = offsets[flatten(offsets[:, axes[::-1]], 2 * radius + 1) <= 0]
        along = self._nodes[:, axes[-1]]
        bandwidth = (np.arange(len(along)) - np.searchsorted(along, along - radius)).max()
        self._width = int(min(max(bandwidth, LEAST_BLOCK), len(along)))
        count = -(-len(along) // self._width)
        self.affordable = count * (self._width**3 + _COST_OF_A_BLOCK) <= _AFFORDABLE
        self.nbytes = 8 * 14 * count * self._width**2

    def factorise(self) -> None:
        (basis, array, rates), nodes, offsets = self._matrix, self._nodes, self._offsets
        _, scale, channel, shift = basis.entries(offsets)
        scales = on_device(scale, rates) * torch.exp(-on_device(offsets, rates).square().to(rates) @ rates)
        partners = TileIndex.of(nodes).around(nodes, offsets)
        row, term = np.nonzero(partners)
        values = scales[on_device(term, rates)] * array.at(nodes[row] + shift[term], channel[term])
        pairs = on_device(row, rates), on_device(partners[row, term] - 1, rates)
        self._factor = from_entries(*pairs, values, len(nodes), self._width).add_jitter(1.0).cholesky()

    def log_determinant(self) -> Tensor:
        return 2 * self._factor.diagonal().log().sum()

    def solve(self, vectors: Tensor) -> Tensor:
        return torch.zeros_like(vectors).index_copy_(
            0, self._places, self._factor._cholesky_solve(vectors[self._places])
        )


@lru_cache(16)
def _earlier_then_own(dims: int, halo: int) -> Footprint:
    nodes = rounded_tile(dims, halo).nodes
    order = flatten(nodes // TILE_SIDE[dims], 2 * halo + 1)
    return Footprint(np.r_[nodes[order < 0], padded_tile(dims, 0).nodes])


class WindowedFactor:
    """G, as one block of rows per tile. `product` multiplies by A, and is differentiable.

    Attributes:
        needs_remainder: whether the leading term of log |A| is off by more than the `allowance`.
    """

    def __init__(
        self, matrix: LatticeMatrix, product: Product, halo: int, allowance: float, memory_limit: float
    ) -> None:
        basis, array, rates = self._matrix = matrix
        self._product, self._window = product, _earlier_then_own(basis.dims, halo)
        peaks = matrix.diagonal().max(1)
        tiles, size = array.index.members[peaks >= min(_NEGLIGIBLE, peaks.max())], len(self._window)
        check_room(8 * len(tiles) * size * (array.tile_size + 4), memory_limit, basis)
        self._assembly = WindowAssembly(basis, self._window, rates)
        self._table = array.locate(tiles, self._assembly.footprint)
        self._places = addresses(array.locate(tiles, self._window), self._window, array.tile_size, rates)
        step = windows_at_once(self._window)
        self._parts = [slice(first, first + step) for first in range(0, len(tiles), step)]
        self._rows = rates.new_empty(len(tiles), array.tile_size, size)
        with torch.no_grad():
            self._factorise()
            probe = self._probes(1)
            error = float((self._whitened(probe) - probe).square().sum()) / 2
        self.needs_remainder = error > allowance
        # The remainder's gradient has a variance of a few times the error, divided by the number of probes.
        self._probe_count = math.ceil(np.clip(_MOST_PROBES * error / allowance**2, 2, _MOST_PROBES))

    def _factorise(self) -> None:
        own, size = self._rows.shape[1:]
        last = torch.eye(size, dtype=self._rows.dtype, device=self._rows.device)[:, -own:]
        for part in self._parts:
            patches = gather(self._matrix.array.data, self._table[part], self._assembly.footprint)
            blocks = self._assembly.stored(patches).mul_(self._assembly.scale)
            blocks.diagonal(dim1=1, dim2=2).add_(1)
            roots, failed = torch.linalg.cholesky_ex(blocks)
            if failed.any():
                raise IndefiniteError
            self._rows[part] = torch.linalg.solve_triangular(roots.mT, last, upper=True).mT

    def log_determinant(self) -> Tensor:
        return self._leading_term() + (self._remainder() if self.needs_remainder else 0)

    def _leading_term(self) -> Tensor:
        """The gradient of each tile's term, by its window's block of A, is the outer product of its rows of G."""
        assembly, table, data = self._assembly, self._table, self._matrix.array.data
        nodes = on_device(self._window.nodes, data).to(data)
        squares = (nodes[:, None] - nodes).square()

        def work(rows: Tensor, patches: Tensor, rates: Tensor) -> Tensor:
            scale = assembly.scale * torch.exp(-squares @ rates)
            return (assembly.stored(patches) * (rows.mT @ rows)).sum(0).reshape(1, -1) @ scale.flatten()

        def pieces() -> Iterator[Piece]:
            for part in self._parts:
                reads = addresses(table[part], assembly.footprint, data.shape[1], data), None
                yield Piece(reads, partial(work, self._rows[part]), self._places.new_zeros(1))

        value = -2 * self._rows[:, :, -self._rows.shape[1] :].diagonal(dim1=1, dim2=2).log().sum()
        return with_gradient_of_pieces(value[None], pieces, data.flatten(), self._matrix.rates)[0]

    def _times(self, vectors: Tensor) -> Tensor:
        return (self._rows @ vectors[self._places]).flatten(0, 1)

    def _transposed_times(self, vectors: Tensor) -> Tensor:
        array = self._matrix.array
        patches = self._rows.mT @ vectors.unflatten(0, self._rows.shape[:2])
        total = vectors.new_zeros(len(array.data) * array.tile_size, vectors.shape[1])
        total.index_add_(0, self._places.flatten(), patches.flatten(0, 1))
        total[: array.tile_size] = 0
        return total

    def _whitened(self, vectors: Tensor) -> Tensor:
        """G A G^T v."""
        return self._times(self._product(self._transposed_times(vectors)))

    def _probes(self, count: int) -> Tensor:
        """The same every time, which leaves torch's random state alone and makes the likelihood repeatable."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self._rows.shape[:2].numel(), count))
        return on_device(signs, self._rows)

    def _remainder(self) -> Tensor:
        """log |M| for M = G A G^T, as the trace of log M - M + I. What G^T G misses of A^-1 gives its gradient."""
        probes = self._probes(self._probe_count)
        with torch.no_grad():
            solutions, lanczos = conjugate_gradients(self._whitened, probes, 1e-4)
            values, vectors = torch.linalg.eigh(lanczos)
            value = len(probes) * (vectors[:, 0].square() * (values.log() - values + 1)).sum(1).mean()
        if not torch.is_grad_enabled():
            return value
        missed = self._transposed_times(solutions - probes) * self._product(self._transposed_times(probes))
        return with_gradient(value, missed.sum() / self._probe_count)

    def solve(self, vectors: Tensor) -> Tensor:
        return self._transposed_times(conjugate_gradients(self._whitened, self._times(vectors), 1e-8)[0])


def factorise(
    matrix: LatticeMatrix, product: Product, count: int, solver: str, memory_limit: float
) -> Band | WindowedFactor:
    """For a map of `count` measurements. `solver` is "direct", "iterative" or "auto"."""
    band = Band(matrix)
    if solver == "direct" or (solver == "auto" and band.affordable and band.nbytes <= memory_limit):
        if band.nbytes > memory_limit:
            raise MapSizeError(
                f"A direct solve would take {format_bytes(band.nbytes)}, and the kernel's memory_limit is "
                f"{format_bytes(memory_limit)}. Use solver='auto', or raise the limit."
            )
        band.factorise()
        return band
    for halo in _HALOS[matrix.basis.dims]:
        factor = WindowedFactor(matrix, product, halo, _TOLERANCE * count, memory_limit)
        if not factor.needs_remainder:
            break
    return factor


def check_room(needed: float, memory_limit: float, basis: Basis) -> None:
    if needed > memory_limit:
        lengths = ", ".join(f"{length:.3g}" for length in basis.profile.lengths)
        raise MapSizeError(
            f"The likelihood would take over {format_bytes(needed)}, and the kernel's memory_limit is "
            f"{format_bytes(memory_limit)}. Memory follows the area covered, counted in lengthscales: start from a "
            f"lengthscale (now {lengths}) that suits the unit of the inputs, raise the limit, or use lg.fit and "
            "LocalGridGP, which take far less."
        )
