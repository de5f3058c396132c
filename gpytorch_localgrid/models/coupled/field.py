"""One RBF field, measured itself or through its gradient, plus an unknown constant in each output.

The constants are tied to every weight, so they are kept out of A: each gets a right-hand side of its own, as if it had
been measured, and they are then found from the small Schur complement.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _undo
from ...grid.coupled_store import CoupledStore
from ...grid.derivatives import DerivativeBasis
from ...grid.footprint import rounded_tile
from ...grid.gaussian import most_information
from ...grid.groups import group_by_tile
from ...grid.index import TileIndex
from ...solvers import coupled
from ...solvers.cholesky import with_enough_jitter
from .. import stored
from ..field import lattice_points, restore_store, store_state

# In lengthscales: how far around new measurements the weights are solved, when the rest of the map is not.
_LOCAL_MARGIN = 10.0
# The whole map is solved again once local solves have covered it this many times, so its cost is spread evenly.
_LOCAL_COVERAGE = 4
# And once the area has grown by this factor, since only a whole solve brings the constants up to date.
_MOST_GROWTH = 1.05
# Up to this many measurements in one tile are answered by its window alone.
_FEW_POINTS = 8
# A gradient weighs the highest frequency of the lattice by its square, (pi / spacing)^2.
_GRADIENT_ALIASING = 30


class Evaluation(NamedTuple):
    """The (n, outputs) mean, and a root (n, outputs, constants) of the constants' part of the covariance."""

    mean: Tensor
    root: Tensor


class CoupledField:
    """Inputs are valid float64 tensors on the field's device, in the user's units.

    Args:
        scale: the outputs' prior standard deviation, without the constants.
        constant_std: the constants', or zero for none. The basis has a right-hand side for each, after the first.
    """

    def __init__(self, basis: DerivativeBasis, scale: float, constant_std: float, device: torch.device) -> None:
        self.basis, self.store, self.outputs = basis, CoupledStore(basis, device), basis.outputs
        # Constants are counted from `reference` in units of `scale`, so that all right-hand sides are of one size.
        self.scale = scale
        self.reference, self._constant_std = [0.0] * self.outputs, constant_std
        self.peak = 0.0  # the most that the data add to the diagonal of A
        self._posterior: tuple[Tensor, Tensor] | None = None  # of the constants, as of the last whole solve
        self._covered = 0  # then
        # The tiles and the number of measurements since any solve, and the tiles solved locally since a whole one.
        self._changed, self._fresh, self._debt = TileIndex(basis.dims), 0, 0

    @property
    def outgrown(self) -> bool:
        """Whether the data are denser or more precise than the lattice resolves."""
        return self.peak * (_GRADIENT_ALIASING if self.basis.gradient else 1) > most_information(self.basis.spacing)

    def lattice_points(self, x: Tensor) -> Tensor:
        return lattice_points(self.basis, x)

    def sides(self, y: Tensor) -> Tensor:
        """(..., outputs) values -> (..., outputs, sides)."""
        units = self.scale * torch.eye(self.outputs, self.basis.sides - 1, dtype=y.dtype, device=y.device)
        return torch.cat([(y - y.new_tensor(self.reference))[..., None], units.expand(*y.shape, -1)], -1)

    def add(self, x: Tensor, y: Tensor, precision: Tensor) -> None:
        """Independent measurements."""
        self._before_change()
        if self._constant_std and not len(self.store.nodes):
            self.reference = y.cpu().median(0).values.tolist()
        tiles = self.store.add_independent(self.lattice_points(x), precision, self.sides(y))
        self.peak = max(self.peak, float(self.store.peaks(tiles).max()))
        self._changed.insert(tiles)
        self._fresh += len(x)

    def touch(self, x: Tensor) -> None:
        """Note that the sums have changed around these points."""
        self._changed.insert(group_by_tile(self.lattice_points(x)).tiles)

    def merge(self, other: "CoupledField") -> None:
        mine, theirs = self.store, other.store
        self._before_change()
        mine.keep_totals()
        mine.keep_shared(theirs)
        if not len(mine.nodes):
            self.reference = list(other.reference)
        change = torch.eye(self.basis.sides, dtype=torch.float64, device=theirs.squares.device)
        if self._constant_std:
            change[1:, 0] = change.new_tensor(np.subtract(other.reference, self.reference) / self.scale)
        rows = change.T @ theirs.nodes.rows.unflatten(1, (2, self.basis.sides, -1))
        mine.information.add_tiles(theirs.information.index.members, theirs.information.rows)
        mine.nodes.add_tiles(theirs.nodes.index.members, rows.flatten(1))
        mine.pairs[0].merge(theirs.pairs[0])
        mine.squares += (change.T @ theirs.squares @ change).to(mine.squares.device)
        mine.jitter, self._posterior = max(mine.jitter, theirs.jitter), None
        mine.recount()
        self.peak = max(self.peak, float(mine.peaks(theirs.information.index.members).max()))

    def settle(self) -> None:
        """Solve near what has changed, or everywhere if that is due or hardly more work."""
        if self._posterior is None:
            return self.solve()
        if len(changed := self._changed.members) == 0:
            return
        store, total = self.store, len(self.store.nodes)
        work: Callable[[], object]
        if len(changed) == 1 and len(store.pairs) == 1 and self._fresh <= _FEW_POINTS:
            work, cost = partial(coupled.correct, store, changed[0]), 1
        else:
            near = store.surrounding(changed, rounded_tile(self.basis.dims, self.basis.nodes_in(_LOCAL_MARGIN)).tiles)
            work, cost = partial(coupled.solve, store, coupled.active(store, near)), len(near)
        grown = self._constant_std and store.covered >= _MOST_GROWTH * self._covered
        if grown or 2 * cost >= total or self._debt + cost >= _LOCAL_COVERAGE * total:
            return self.solve()
        with_enough_jitter(store, work)
        self._changed, self._fresh, self._debt = TileIndex(self.basis.dims), 0, self._debt + cost

    def solve(self) -> None:
        if self._posterior is None or len(self._changed) or self._debt:
            explained = with_enough_jitter(self.store, lambda: coupled.solve(self.store, coupled.active(self.store)))
            with torch.inference_mode(False):
                self._posterior = self._constants((self.store.squares - explained).clone())
            self._changed, self._fresh, self._debt = TileIndex(self.basis.dims), 0, 0
            self._covered = self.store.covered

    def constant(self) -> Evaluation:
        """The field far from all data."""
        self.settle()
        return self._with_constants(self.store.squares.new_zeros(1, self.outputs, self.basis.sides))

    def evaluate(self, x: Tensor) -> Evaluation:
        self.settle()
        groups = group_by_tile(self.lattice_points(x))
        return self._with_constants(groups.unsort(self.basis.measured(groups, self.store.nodes)))

    def jacobian(self, x: Tensor) -> Tensor:
        """Of the mean, (n, outputs, d)."""
        self.settle()
        assert self._posterior
        groups = group_by_tile(self.lattice_points(x))
        slopes = groups.unsort(self.basis.measured(groups, self.store.nodes, slopes=True))
        return slopes[..., 0] - slopes[..., 1:] @ self._posterior[0]

    def move(self, device: torch.device) -> None:
        self.store.move(device)
        self._posterior = None

    def state(self) -> dict[str, Tensor]:
        self.solve()
        store, pairs = self.store, self.store.pairs[0]
        arrays = {"kernel": self._signature(), "reference": np.array(self.reference), "pair_tiles": pairs.index.members}
        own = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return store_state(store) | own | {"pairs": pairs.blocks, "squares": store.squares}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Fill a new field from `state`."""
        store, kernel = self.store, stored.tensor(state, "kernel", None).cpu().numpy()
        if kernel.shape != self._signature().shape or not np.allclose(kernel, self._signature(), rtol=1e-5, atol=0):
            raise ValueError(stored.OTHER_KERNEL)
        restore_store(store, state)
        pairs = store.pairs[0]
        pairs.add_blocks(*stored.tiles(state, "pair_tiles", "pairs", 2 * pairs.dims, pairs.size, pairs.size))
        store.squares += stored.tensor(state, "squares", *store.squares.shape).to(store.squares.device)
        self.reference = stored.tensor(state, "reference", self.outputs).tolist()
        store.recount()
        self.peak = float(store.information.channel(0).max())

    def _before_change(self) -> None:
        _undo.on_failure(self._discard_solution)
        _undo.keep(vars(self))

    def _discard_solution(self) -> None:
        """After a change was undone. Weights that no data reach would never be solved again, so they are cleared."""
        coupled.clear_inactive(self.store)
        self._posterior, self._changed = None, TileIndex(self.basis.dims)

    def _signature(self) -> np.ndarray:
        return np.r_[self.basis.profile.variance, self._constant_std, self.basis.profile.lengths]

    def _constants(self, complement: Tensor) -> tuple[Tensor, Tensor]:
        """Their posterior mean and a root of their covariance, given Y^T (K + R)^-1 Y."""
        if not self._constant_std:
            return complement[1:, 0], complement[1:, 1:]
        prior = (self.scale / self._constant_std) ** 2
        values, vectors = torch.linalg.eigh(complement[1:, 1:])
        root = vectors * (values.clamp(min=0) + prior).rsqrt()
        return root @ root.T @ (complement[1:, 0] - prior / self.scale * complement.new_tensor(self.reference)), root

    def _with_constants(self, measured: Tensor) -> Evaluation:
        assert self._posterior
        mean, root = self._posterior
        unexplained = self.sides(measured.new_zeros(self.outputs))[:, 1:] - measured[..., 1:]
        return Evaluation(
            measured[..., 0] + measured.new_tensor(self.reference) + unexplained @ mean, unexplained @ root
        )
