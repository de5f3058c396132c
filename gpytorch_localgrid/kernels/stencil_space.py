"""Any other kernel's basis at a set of points, as in `grid.interpolating`, but differentiable in everything.

The weights are the field at the nodes, in prior standard deviations. A map fits their prior to the kernel's spectrum,
which has no useful derivative. Here each node is regressed on the earlier ones near it (Vecchia's approximation), so
the prior is Q = R^T R for a sparse triangular R, whose rows add to A just as measurements do.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._errors import AccuracyWarning
from ..grid.basis import WORKSPACE
from ..grid.footprint import box, flatten, on_device, padded_tile
from ..grid.groups import group_by_tile
from ..grid.interpolating import NUGGET, RADIUS
from ..grid.profile import KernelProfile
from ..grid.truncated import TruncatedKernelBasis
from ..operators.gradients import Piece, summed
from ..operators.local_support import LocalSupportLinearOperator
from .lattice import LatticeSpace, Options, tiles_near

# How far the earlier nodes reach, by dimension.
_MEMORY = {1: 32, 2: 4, 3: 2}


class StencilSpace(LatticeSpace):
    def __init__(self, profile: KernelProfile, x: Tensor, noise: Tensor, spacing: float, options: Options) -> None:
        dims = profile.dims
        # The likelihood jumps by this basis's error whenever the lattice changes, so it changes rarely.
        steps = np.exp2(np.round(4 * np.log2(profile.lengths * spacing)) / 4)
        self._cell, earlier = box(1 - RADIUS[dims], RADIUS[dims], dims), box(-_MEMORY[dims], _MEMORY[dims], dims)
        self._earlier = earlier[: len(earlier) // 2 + 1]  # the node itself is the last
        stencil = int(max(np.ptp(self._cell), np.ptp(self._earlier, axis=0).max()))
        self.basis = basis = TruncatedKernelBasis(profile, steps, RADIUS[dims], stencil)
        points = x / on_device(steps, x)
        # Nodes fill the gaps across which the data are still correlated.
        reach = max(RADIUS[dims], basis.nodes_in(profile.distance_to(0.01) / 2))
        self.nodes = tiles_near(group_by_tile(points.detach()), basis, reach, options.memory_limit)
        self._variance = profile.covariance(x.new_zeros(1, dims))[0]
        self._matrix, missed = self._interpolation(points)
        self._root = self._regression()
        super().__init__(noise + missed, options)
        if dims == 3 or missed.mean() > noise.median():
            warnings.warn(
                "For this kernel the lattice is too coarse for an accurate likelihood, so the learned hyperparameters "
                "may be biased. An RBF kernel is exact, and lg.fit uses this kernel's exact likelihood on patches.",
                AccuracyWarning,
                stacklevel=2,
            )

    def expand(self, weights: Tensor) -> Tensor:
        return self._matrix._matmul(weights)

    def project(self, values: Tensor) -> Tensor:
        return self._matrix._t_matmul(values)

    def prior_product(self, weights: Tensor) -> Tensor:
        return self._root._t_matmul(self._root._matmul(weights))

    def log_gain(self) -> Tensor:
        return super().log_gain() - 2 * self._root.values[:, -1].log().sum()

    def information(self) -> tuple[Tensor, Tensor]:
        data = self._gram(self._matrix.values * self.precision.sqrt(), self._matrix.indices, self._cell)
        data = data + self._gram(self._root.values, self._root.indices, self._earlier)
        data = data.reshape(len(self.nodes) + 1, self.nodes.tile_size, -1)[1:].mT
        identity = (torch.arange(self.basis.channels, device=data.device) == 0).to(data)[:, None]
        return torch.nn.functional.pad((data - identity).flatten(1), (0, 0, 1, 0)), data.new_zeros(self.basis.dims)

    def _correlation(self, offsets: Tensor) -> Tensor:
        return self.basis.profile.covariance(offsets * on_device(self.basis.steps, offsets)) / self._variance

    def _among(self, pattern: np.ndarray) -> Tensor:
        nodes = on_device(pattern, self._variance).to(self._variance)
        return self._correlation(nodes[:, None] - nodes) + NUGGET * torch.eye(len(nodes), device=nodes.device)

    def _places(self, centres: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """The weights' rows at (n, d) nodes plus each offset."""
        side, index = self.basis.tile_side, self.nodes.index
        nodes = (centres + offset for offset in pattern)
        return np.stack([index.find(at // side) * self.nodes.tile_size + flatten(at % side, side) for at in nodes], 1)

    def _sparse(self, values: Tensor, places: np.ndarray) -> LocalSupportLinearOperator:
        width = (len(self.nodes) + 1) * self.nodes.tile_size
        return LocalSupportLinearOperator(values, on_device(places, values), num_columns=width)

    def _interpolation(self, points: Tensor) -> tuple[LocalSupportLinearOperator, Tensor]:
        """The basis matrix, and the variance that it misses at each point."""
        corners, root = points.detach().floor(), torch.linalg.cholesky(self._among(self._cell))
        cross = self._correlation((points - corners)[:, None] - on_device(self._cell, points))
        whitened = torch.linalg.solve_triangular(root.T, cross, upper=True, left=False)
        values = torch.linalg.solve_triangular(root, whitened, upper=False, left=False) * self._variance.sqrt()
        missed = self._variance * (1 - whitened.square().sum(1)).clamp(min=0)
        return self._sparse(values, self._places(corners.long().cpu().numpy(), self._cell)), missed

    def _regression(self) -> LocalSupportLinearOperator:
        """R. Its rows differ only where some of the earlier nodes are absent, so few have to be worked out."""
        basis, like = self.basis, self._variance
        nodes = self.nodes.index.members[:, None] * basis.tile_side + padded_tile(basis.dims, 0).nodes
        places = self._places(nodes.reshape(-1, basis.dims), self._earlier)
        present = places >= self.nodes.tile_size
        keys = np.packbits(present, axis=1).view(f"V{-(-len(self._earlier) // 8)}").ravel()
        _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
        kept = on_device(present[examples], like).to(like)
        roots = torch.linalg.cholesky(
            self._among(self._earlier) * kept[:, :, None] * kept[:, None] + torch.diag_embed(1 - kept)
        )
        last = torch.eye(kept.shape[1], dtype=like.dtype, device=like.device)[:, -1:]
        rows = torch.linalg.solve_triangular(roots.mT, last, upper=True)[..., 0]
        return self._sparse(rows[on_device(kinds, like)], places)

    def _gram(self, values: Tensor, places: Tensor, pattern: np.ndarray) -> Tensor:
        """The sum of the rows' outer products, as a flat (nodes, channels) stencil. `pattern` is in box order."""
        channels, (one, other) = self.basis.channels, np.triu_indices(len(pattern))
        channel = on_device(self.basis.entries(pattern[other] - pattern[one]).channel, values)
        first, second = on_device(one, values), on_device(other, values)

        def work(rows: Tensor) -> Tensor:
            entries = rows.T.contiguous()
            return entries.index_select(0, first) * entries.index_select(0, second)

        def pieces() -> Iterator[Piece]:
            for rows in torch.arange(len(values), device=values.device).split(WORKSPACE // 8 // len(one)):
                starts = (places[rows] * channels).T.contiguous()
                yield Piece((rows,), work, starts.index_select(0, first) + channel[:, None])

        return summed(values.new_zeros(self._matrix.shape[1] * channels), pieces, values)
