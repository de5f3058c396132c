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

    Attributes:
        peak: `InformationStore.peaks` for the tile; zero if no data are near.
        most: the peak beyond which a wider halo is needed.
        factor: the Cholesky factor of A_SS, once something has needed it.
        corrected: whether `correct` has run.
        idle: the measurements that have gone elsewhere since the window was last used.
    """

    def __init__(self, store: InformationStore, tile: np.ndarray, peak: float) -> None:
        self.store, self.tile, self.peak = store, tile, peak
        halo = store.basis.halo(peak)
        self.footprint, self.most = rounded_tile(store.basis.dims, halo), store.basis.most_peak(halo)
        self.factor: Tensor | None = None
        self.corrected, self.idle = False, 0
        self._marginal: Tensor | None = None

    @classmethod
    def around(cls, store: InformationStore, tile: tuple[int, ...]) -> "Window":
        array = np.array([tile])
        return cls(store, array, float(store.peaks(array)[0]))

    def factorised(self) -> Tensor:
        if self.factor is None:
            with _compiled.single_threaded_blas():
                self.factor = cholesky.factorise(window_block(self.store, self.tile, self.footprint))
        return self.factor

    def variances(self, local: Tensor) -> Tensor:
        """The variance of the basis functions' sum, at points in the tile's local coordinates."""
        basis = self.store.basis
        factor = self.factorised() if basis.white else self._marginalised()
        return cholesky.inverse_forms(factor, basis.evaluate(local, self.footprint))

    def correct(self) -> float:
        """w_S += A_SS^-1 (b - A w)_S. Returns the squared length of the step, in posterior standard deviations."""
        table = self.store.nodes.locate(self.tile, self.footprint)
        rows = torch.nn.functional.pad(residual(self.store, table[table > 0]), (0, 0, 1, 0))
        remaining = gather(rows, np.cumsum(table > 0)[None] * (table > 0), self.footprint)[0]
        change = cholesky.solve(self.factorised(), remaining)
        self.store.nodes.add_patches(self.tile, self.footprint, change[None])
        self.corrected = True
        return float(change.dot(remaining))

    def _marginalised(self) -> Tensor:
        """A_SS treats the weights outside S as known, which understates the variance if the prior ties them to S."""
        if self._marginal is None:
            data = window_block(self.store, self.tile, self.footprint, prior=False).triu()
            with _compiled.single_threaded_blas():
                self._marginal = cholesky.factorise(
                    data + on_device(self.store.basis.window_precision(self.footprint), data)
                )
        return self._marginal
