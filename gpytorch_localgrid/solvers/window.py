"""The factorised block of A around one tile: the unit of all local work."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from ..grid.blocks import window_block, window_blocks, windows_at_once
from ..grid.footprint import on_device, rim_width, rounded_tile
from ..grid.groups import SHORT_RUN, Groups
from ..grid.product import residual
from ..grid.store import InformationStore
from ..grid.tiles import gather
from . import cholesky

Share = TypeVar("Share", float, Tensor)

# By the width of the rim: the part of a variance that may come from it before a wider window is consulted.
# On regular grids and survey lines, these keep the standard deviation within about 7%.
_RIM_LIMIT = {1: 0.015, 2: 0.035, 3: 0.07}


def smoothstep(ramp: Share) -> Share:
    return ramp * ramp * (3 - 2 * ramp)


class Window:
    """The nodes S within a halo of one (1, d) tile. The halo is wider where the data are more informative.

    A window's variance grows towards the exact one as nodes are added. If its rim still adds much, as between
    survey lines about a lengthscale apart, the answer passes smoothly to that of a wider window.

    Attributes:
        peak: `InformationStore.peaks` for the tile; zero if no data are near.
        most: the peak beyond which a wider halo is needed.
        inner: the number of nodes before those of the rim.
        rim_limit: the rim's part of a variance at which the passage begins. It is complete at 1.5 times this.
        factor, wider: the Cholesky factor of A_SS and the next wider window, once something has needed them.
        corrected: whether `correct` has run.
        idle: the measurements that have gone elsewhere since the window was last used.
    """

    def __init__(self, store: InformationStore, tile: np.ndarray, peak: float, halos: Sequence[int] = ()) -> None:
        basis = store.basis
        halo = halos[0] if halos else basis.halo(peak)
        self._halos = halos[1:] if halos else basis.wider_halos(halo)
        self.store, self.tile, self.peak, self.most = store, tile, peak, basis.most_peak(halo)
        self.footprint = rounded_tile(basis.dims, halo)
        self.inner = len(rounded_tile(basis.dims, halo - rim_width(halo)))
        self.rim_limit = _RIM_LIMIT[rim_width(halo)] if self._halos else 1.0
        self.factor: Tensor | None = None
        self.wider: Window | None = None
        self.corrected, self.idle = False, 0
        self._marginal: Tensor | None = None

    @classmethod
    def around(cls, store: InformationStore, tile: tuple[int, ...]) -> "Window":
        array = np.array([tile])
        return cls(store, array, float(store.peaks(array)[0]))

    def widened(self) -> "Window":
        if self.wider is None:
            self.wider = Window(self.store, self.tile, self.peak, self._halos)
        return self.wider

    def factorised(self) -> Tensor:
        if self.factor is None:
            with _compiled.single_threaded_blas():
                self.factor = cholesky.factorise(window_block(self.store, self.tile, self.footprint))
        return self.factor

    def variances(self, local: Tensor) -> Tensor:
        """The variance of the basis functions' sum, at points in the tile's local coordinates."""
        basis = self.store.basis
        factor = self.factorised() if basis.white else self._marginalised()
        total, rim = cholesky.inverse_forms(factor, basis.evaluate(local, self.footprint), self.inner)
        return self._passed_on(total, rim, lambda rows: self.widened().variances(local[rows]))

    def variances_in(self, groups: Groups) -> Tensor:
        """The same in any number of tiles, each with a window of this one's width, in batched torch operations."""
        store, footprint, step, forms = self.store, self.footprint, windows_at_once(self.footprint), []
        for first in range(0, len(groups.tiles), step):
            part = groups.part(first, first + step)
            factors = cholesky.factorise(self._with_prior(window_blocks(store, part.tiles, footprint, prior=False)))
            for tiles, rows, real in part.bundles(SHORT_RUN * step):
                values = store.basis.evaluate(groups.local[rows], footprint)
                both = cholesky.inverse_forms(factors[on_device(tiles, rows)], values, self.inner)
                forms.append(torch.stack(both)[:, real])
        total, rim = torch.cat(forms, 1)
        return self._passed_on(total, rim, lambda rows: self.widened().variances_in(groups.select(rows.cpu().numpy())))

    def _passed_on(self, total: Tensor, rim: Tensor, wider: Callable[[Tensor], Tensor]) -> Tensor:
        rows = (rim > self.rim_limit * total).nonzero()[:, 0]
        if len(rows) == 0:
            return total
        shares = smoothstep((2 * (rim[rows] / total[rows] / self.rim_limit - 1)).clamp(max=1))
        return total.index_add(0, rows, shares * (wider(rows) - total[rows]))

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
        if self._marginal is None:
            data = window_block(self.store, self.tile, self.footprint, prior=False).triu()
            with _compiled.single_threaded_blas():
                self._marginal = cholesky.factorise(self._with_prior(data))
        return self._marginal

    def _with_prior(self, data: Tensor) -> Tensor:
        """A_SS treats the weights outside S as known, which understates the variance if the prior ties them to S."""
        return data + on_device(self.store.basis.window_precision(self.footprint), data)
