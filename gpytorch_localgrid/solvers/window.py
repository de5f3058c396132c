"""The factorised block of A around one tile: the unit of all local work."""

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from ..grid.blocks import window_block
from ..grid.footprint import on_device, rounded_tile
from ..grid.product import residual
from ..grid.store import InformationStore
from ..grid.tiles import gather
from . import cholesky


class Window:
    """The nodes S within a halo of one (1, d) tile. The halo is wider where the data are more informative.

    Corrections hold the weights outside S fixed, so they use A_SS. Variances use the same block with the
    prior marginalised over the outside, which is another matrix unless the weights are independent.
    """

    def __init__(self, store: InformationStore, tile: np.ndarray, peak: float) -> None:
        self.store, self.tile, self.peak = store, tile, peak
        self.halo = store.basis.halo(peak)
        self.footprint = rounded_tile(store.basis.dims, self.halo)
        self._factors: dict[bool, Tensor] = {}

    def variances(self, local: Tensor) -> Tensor:
        """The variance of the basis functions' sum, at points in the tile's local coordinates."""
        basis = self.store.basis
        return cholesky.inverse_forms(self._factor(marginal=not basis.white), basis.evaluate(local, self.footprint))

    def correct(self) -> float:
        """w_S += A_SS^-1 (b - A w)_S. Returns the squared length of the step, in posterior standard deviations."""
        table = self.store.nodes.locate(self.tile, self.footprint)
        present = table[table > 0]
        if len(present) == 0:
            return 0.0
        rows = residual(self.store, present)
        own_table = np.cumsum(table > 0)[None] * (table > 0)
        return self.step(gather(torch.cat([torch.zeros_like(rows[:1]), rows]), own_table, self.footprint)[0])

    def step(self, residual: Tensor, times: float = 1.0) -> float:
        """`correct`, for a residual on S that is already known."""
        change = cholesky.solve(self._factor(marginal=False), residual).mul_(times)
        self.store.nodes.add_patches(self.tile, self.footprint, change[None])
        return times * float(change.dot(residual))

    def absorb(self, values: Tensor, precision: float) -> bool:
        """Follow a measurement that the store has just taken; False if the window must be built anew."""
        if not _compiled.applies(values):
            return False
        self.peak += precision * float(np.square(values.numpy()).max())  # a cheap upper bound
        if self.store.basis.halo(self.peak) != self.halo:
            self.peak = float(self.store.peaks(self.tile)[0])
            if self.store.basis.halo(self.peak) != self.halo:
                return False
        for factor in self._factors.values():
            cholesky.add_outer_product(factor, values, precision)
        return True

    def _factor(self, marginal: bool) -> Tensor:
        if marginal not in self._factors:
            matrix = window_block(self.store, self.tile, self.footprint, prior=not marginal)
            if marginal:
                matrix = matrix.triu() + on_device(self.store.basis.window_precision(self.footprint), matrix)
            with _compiled.single_threaded_blas():
                self._factors[marginal] = cholesky.factorise(matrix)
        return self._factors[marginal]
