"""The RBF kernel's basis at a set of points, as in `grid.gaussian`, but differentiable in everything.

The basis matrix is never stored. Each row is a product over the axes, and is worked out when it is needed.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._errors import AccuracyWarning
from ..grid import separable
from ..grid.basis import lattice_steps
from ..grid.footprint import Footprint, on_device
from ..grid.gaussian import GaussianBasis, most_information
from ..grid.gaussian_loops import Bump
from ..grid.groups import group_by_tile
from ..grid.profile import KernelProfile
from ..grid.tiles import addresses
from ..operators.gradients import Piece, summed
from .lattice import LatticeSpace, Options, tiles_near


def gaussian_parameters(profile: KernelProfile, like: Tensor) -> tuple[Tensor, Tensor]:
    """The variance, and (d,) ones that change as 1 / lengthscale^2 does; differentiable in the kernel's parameters."""
    lengths = torch.diag(on_device(profile.lengths, like))
    values = profile.covariance(torch.cat([0 * lengths[:1], lengths]))
    return values[0], -2 * (values[1:] / values[0]).log()


class GaussianSpace(LatticeSpace):
    basis: GaussianBasis

    def __init__(self, profile: KernelProfile, x: Tensor, noise: Tensor, spacing: float, options: Options) -> None:
        super().__init__(noise, options)
        self.basis = basis = GaussianBasis(profile, lattice_steps(profile, spacing))
        variance, self._stretch = gaussian_parameters(profile, x)
        self._height = basis.height * (variance / profile.variance * self._stretch.sqrt().prod()).sqrt()
        self._groups = group_by_tile(x / on_device(basis.steps, x))
        self.nodes = tiles_near(self._groups, basis, basis.node_reach, options.memory_limit)

    def expand(self, weights: Tensor) -> Tensor:
        groups, support, size = self._groups, self.basis.support, self.nodes.tile_size
        table, bump = self.nodes.locate(groups.tiles, support), self.basis.function
        most = self.basis.rows_at_once // weights.shape[1]

        def work(real: Tensor, local: Tensor, stretch: Tensor, patches: Tensor) -> Tensor:
            return separable.interpolate(separable.bumps(local, bump, stretch), patches) * real[..., None]

        def pieces() -> Iterator[Piece]:
            for tiles, rows, real in groups.bundles(most):
                reads = rows, None, addresses(table[tiles], support, size, rows)
                yield Piece(reads, partial(work, real), groups.order[rows])

        total = weights.new_zeros(len(groups.order), weights.shape[1])
        return self._height * summed(total, pieces, groups.local, self._stretch, weights)

    def project(self, values: Tensor) -> Tensor:
        return self._splat(self._height * values, self.basis.function, self.basis.support, 1)

    def prior_product(self, weights: Tensor) -> Tensor:
        return weights

    def information(self) -> tuple[Tensor, Tensor]:
        basis = self.basis
        field = self._splat(self._height**2 * self.precision, basis.square, basis.information_footprint, basis.channels)
        peak = float(field.detach().max())
        if peak > most_information(basis.spacing):
            warnings.warn(
                f"Somewhere the data are denser or more precise than a lattice of spacing {basis.spacing:.2g} "
                "lengthscales resolves, so the likelihood may differ from the exact GP's. Check that their noise is "
                "realistic, and leave the spacing to its default.",
                AccuracyWarning,
                stacklevel=2,
            )
        rates = on_device(basis.ratios**2 / 2, field) * (self._stretch - self._stretch.detach())
        return field.reshape(len(self.nodes) + 1, -1), rates

    def random_weights(self, count: int) -> Tensor:
        like, size = self.precision, self.nodes.tile_size
        weights = torch.randn(len(self.nodes) * size, count, dtype=like.dtype, device=like.device)
        return torch.nn.functional.pad(weights, (0, 0, size, 0))

    def _splat(self, amounts: Tensor, bump: Bump, footprint: Footprint, channels: int) -> Tensor:
        groups, size = self._groups, channels * self.nodes.tile_size
        table, most = self.nodes.locate(groups.tiles, footprint), self.basis.rows_at_once // amounts.shape[1]

        def work(real: Tensor, local: Tensor, stretch: Tensor, amounts: Tensor) -> Tensor:
            return separable.splat(separable.bumps(local, bump, stretch), amounts * real[..., None])

        def pieces() -> Iterator[Piece]:
            for tiles, rows, real in groups.bundles(most):
                writes = addresses(table[tiles], footprint, size, rows)
                yield Piece((rows, None, groups.order[rows]), partial(work, real), writes)

        total = amounts.new_zeros((len(self.nodes) + 1) * size, amounts.shape[1])
        total = summed(total, pieces, groups.local, self._stretch, amounts)
        return torch.nn.functional.pad(total[size:], (0, 0, size, 0))
