"""Solve a `CoupledStore` for all its right-hand sides: conjugate gradients, preconditioned by overlapping windows.

Gradients tie a potential together over long distances, so unlike in `batch.py` no solve of a part is final. The
iteration differs too: each right-hand side stops on its own, and the preconditioner multiplies in float32, which
takes the flexible form of the step.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from .._precision import rounds_float32
from ..grid.coupled_store import CoupledStore
from ..grid.footprint import Footprint, on_device, rounded_tile
from ..grid.index import TileIndex
from . import cholesky
from .batch import BATCH_TOLERANCE, warn_unconverged

# Where the data add less than this to the diagonal of A, the weights stay zero.
_LEAST_INFORMATION = 1e-5
# In lengthscales: the halo of the windows that give variances and corrections.
_HALO = {1: 16.0, 2: 6.0, 3: 3.0}
# That of the preconditioner's. Narrower windows are taken if these would not fit.
_OVERLAP = {1: 8.0, 2: 2.4, 3: 1.2}
_PRECONDITIONER_BYTES = 2**28
_MOST_ITERATIONS = 2000


def active(store: CoupledStore, slots: np.ndarray | None = None) -> np.ndarray:
    """The tiles whose weights the data reach: all, or among these slots of ``store.nodes``."""
    tiles = store.nodes.index.members if slots is None else store.nodes.index.members[slots - 1]
    diagonal = store.information.channel(0)[on_device(store.information.index.find(tiles), store.squares)]
    return tiles[(diagonal.amax(1) > _LEAST_INFORMATION).cpu().numpy()]


def clear_inactive(store: CoupledStore) -> None:
    inactive = np.setdiff1d(np.arange(len(store.nodes) + 1), store.nodes.index.find(active(store)))
    store.weights[on_device(inactive, store.squares)] = 0


def window_of(store: CoupledStore) -> Footprint:
    return rounded_tile(store.basis.dims, store.basis.nodes_in(_HALO[store.basis.dims]))


def window_factor(store: CoupledStore, tile: np.ndarray) -> Tensor:
    """The upper Cholesky factor of A around a (d,) tile. The last one is kept, for a query that follows an update."""
    if store.held is None or store.held[0] != tile.tolist():
        with torch.inference_mode(False):
            store.held = tile.tolist(), _factorise(store.window_block(tile, window_of(store)))
    return store.held[1]


def correct(store: CoupledStore, tile: np.ndarray) -> None:
    """Solve one tile's window for the residual, which answers a few new measurements in that tile."""
    window, like = window_of(store), store.squares
    tiles = active(store, store.surrounding(tile[None], window.tiles))
    if len(tiles):
        slots = on_device(store.nodes.index.find(tiles), like)
        remaining = _padded(store.vector[slots] - store.product(tiles, store.nodes.index)(store.weights))
        rows = TileIndex.of(tiles).around(tile[None], window.tiles)[0, window.which]
        places, change = (on_device(rows, like), on_device(window.column, like)), torch.zeros_like(remaining)
        factor = window_factor(store, tile)
        half = torch.linalg.solve_triangular(factor.mT, remaining[places], upper=False)
        change[places] = torch.linalg.solve_triangular(factor, half, upper=True)
        store.weights[slots] += change[1:]


def solve(store: CoupledStore, tiles: np.ndarray) -> Tensor:
    """Solve for these tiles' weights with all others fixed, and return their part of B^T A^-1 B.

    That is W^T (B + residual), whose error is of second order in the weights'. W^T B would not do: beside Y^T R^-1 Y,
    from which it is taken, it is nearly equal.
    """
    if len(tiles) == 0:
        return torch.zeros_like(store.squares)
    slots = on_device(store.nodes.index.find(tiles), store.squares)
    vectors = store.vector[slots]
    remaining = vectors - store.product(tiles, store.nodes.index)(store.weights)
    # What rounding alone leaves, in the sums of precise data.
    floor = BATCH_TOLERANCE + 1e-26 * vectors.square().sum(1).amax(0)
    if (remaining.square().sum(1) > floor).any():
        store.weights[slots] += _conjugate_gradients(store, tiles, remaining, floor / 2)
    form = store.weights[slots].flatten(0, 1).T @ (vectors + remaining).flatten(0, 1)
    return (form + form.T) / 2


def _conjugate_gradients(store: CoupledStore, tiles: np.ndarray, remaining: Tensor, tolerance: Tensor) -> Tensor:
    """The change in the weights. `remaining` is brought up to date."""
    index = TileIndex.of(tiles)
    multiply, precondition = store.product(tiles, index), _preconditioner(store, index)
    change, direction, estimate = (torch.zeros_like(remaining) for _ in range(3))
    error = torch.ones_like(tolerance)
    for _ in range(_MOST_ITERATIONS):
        sides = (remaining.square().sum(1).amax(0) > tolerance).nonzero()[:, 0]
        if len(sides) == 0:
            return change
        residual = remaining[..., sides]
        fresh = precondition(residual)
        # Polak and Ribiere's form, which tolerates the preconditioner's rounding.
        onward = fresh + _dot(residual, fresh - estimate[..., sides]) / error[sides] * direction[..., sides]
        estimate[..., sides], direction[..., sides], error[sides] = fresh, onward, _dot(residual, fresh)
        product = multiply(_padded(onward))
        if not ((curvature := _dot(onward, product)) > 0).all():
            raise cholesky.IndefiniteError
        change[..., sides] += error[sides] / curvature * onward
        remaining[..., sides] -= error[sides] / curvature * product
    warn_unconverged()
    return change


def _preconditioner(store: CoupledStore, index: TileIndex) -> Callable[[Tensor], Tensor]:
    """Additive Schwarz. Inverse factors make it two products, and stay positive definite when rounded to float32.

    With fewer digits than that, the solve takes many times the iterations. So if the caller's settings would round
    float32 products, the same windows are held in float64, in twice the memory.
    """
    basis, like = store.basis, store.squares
    dtype = torch.float64 if rounds_float32(like.device) else torch.float32
    windows = (rounded_tile(basis.dims, halo) for halo in range(basis.nodes_in(_OVERLAP[basis.dims]), -1, -1))
    fitting = (window for window in windows if 4 * len(window) ** 2 * len(index) <= _PRECONDITIONER_BYTES)
    window = next(fitting, rounded_tile(basis.dims, 0))
    slots = on_device(index.around(index.members, window.tiles)[:, window.which], like)
    places = slots * store.nodes.tile_size + on_device(window.column, like)
    identity = like.new_ones(len(window)).diag()
    factors = like.new_empty(len(index), len(window), len(window), dtype=dtype)
    for row, tile in enumerate(index.members):
        free = slots[row] > 0
        matrix = torch.where(free[:, None] & free, store.window_block(tile, window), identity)
        inverse = torch.linalg.solve_triangular(_factorise(matrix), identity, upper=True)
        factors[row] = inverse * (inverse.abs() > 1e-18)  # subnormal products are slow

    def precondition(residual: Tensor) -> Tensor:
        scale = residual.abs().amax((0, 1))
        padded = _padded(residual / scale).flatten(0, 1)
        half = padded[places].to(dtype).mT @ factors
        result = torch.zeros_like(padded).index_add_(0, places.flatten(), (half @ factors.mT).mT.flatten(0, 1).double())
        return result.unflatten(0, (len(index) + 1, -1))[1:] * scale

    return precondition


def _factorise(matrix: Tensor) -> Tensor:
    """Between torch's operations, BLAS threads would fight with torch's and take several times as long."""
    with _compiled.single_threaded_blas():
        return cholesky.factorise(matrix).triu_()


def _padded(vectors: Tensor) -> Tensor:
    """With a zero row 0, which stands for all other tiles."""
    return torch.cat([torch.zeros_like(vectors[:1]), vectors])


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum((0, 1))
