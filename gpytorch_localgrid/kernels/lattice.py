"""The lattice under one set of points: its spacing, its tiles, and the factorisation of its information matrix."""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..grid import gaussian, interpolating
from ..grid.basis import Basis
from ..grid.groups import Groups
from ..grid.index import TileIndex
from ..grid.profile import KernelProfile
from ..grid.tiles import TileArray
from ..operators.weight_space import WeightSpace
from ..solvers import determinant
from ..solvers.cholesky import IndefiniteError

# The lattice's error grows quickly as the lengthscale shrinks, so a gradient feels it more than a prediction does.
_GRADIENT_MARGIN = 30
# On up to this many square lengthscales, a finer lattice costs little and makes the likelihood 400 times more exact.
_FEW_CELLS = 400


class Options(NamedTuple):
    """As given to `LocalGridKernel`, and the relative precision that its inputs came in."""

    spacing: float | None
    solver: str
    memory_limit: float
    resolution: float


def choose_spacing(profile: KernelProfile, x: Tensor, noise: Tensor, *, training: bool) -> float:
    """As for a map, except that the data are at hand: for an RBF kernel, their most informative spot decides."""
    ratios = profile.variance / noise.detach().cpu().numpy()
    if not profile.is_gaussian:
        return interpolating.default_spacing(profile, float(np.median(ratios)))
    cells = TileIndex(profile.dims).insert(np.floor(x.detach().cpu().numpy() / profile.lengths).astype(np.int64))
    # The default spacing is for 100 measurements in such a cell.
    ratio = np.bincount(cells, ratios).max() / 100
    spacing = gaussian.default_spacing(profile.dims, ratio * (_GRADIENT_MARGIN if training else 1))
    return min(spacing, 0.5) if training and profile.dims == 2 and cells.max() <= _FEW_CELLS else spacing


def tiles_near(groups: Groups, basis: Basis, reach: float, memory_limit: float) -> TileArray:
    """An array without channels, of the tiles within `reach` nodes of a point."""
    array = TileArray(basis.dims, 0, groups.local.device)
    for missing in array.absent_near(groups.tiles, *groups.bounds(), reach):
        array.allocate(missing)
        determinant.check_room(8 * len(array) * array.tile_size * 4 * basis.channels, memory_limit, basis)
    return array


class LatticeSpace(WeightSpace):
    """Weights are laid out like the flattened data of `nodes`, whose first tile stands for those that are absent.

    The lattice stands still while the hyperparameters are differentiated.
    """

    basis: Basis
    nodes: TileArray

    def __init__(self, noise: Tensor, options: Options) -> None:
        super().__init__(noise)
        self.options = options

    @abstractmethod
    def information(self) -> tuple[Tensor, Tensor]:
        """The data and the rates of the `LatticeMatrix`."""

    @cached_property
    def factor(self) -> determinant.Band | determinant.WindowedFactor:
        array = TileArray(self.basis.dims, self.basis.channels, self.precision.device)
        array.index, (array.data, rates) = self.nodes.index, self.information()
        matrix, count = determinant.LatticeMatrix(self.basis, array, rates), len(self.precision)
        try:
            return determinant.factorise(matrix, self._product(), count, self.options.solver, self.options.memory_limit)
        except (IndefiniteError, NotPSDError):
            raise NotPSDError(
                f"The least noise variance, {1 / self.precision.max():.2g}, is too small for float64 beside the "
                f"kernel's variance of {self.basis.profile.variance:.2g} and this density of points. Raise the noise."
            ) from None

    def _product(self) -> determinant.Product:
        """v -> A v. It works on a copy, as a cycle through `factor` would keep every training step's memory alive."""
        space = copy.copy(self)
        return lambda v: space.project(space.precision * space.expand(v)) + space.prior_product(v)

    @torch.no_grad()
    def invert(self, vectors: Tensor) -> Tensor:
        return self.factor.solve(vectors)

    def log_gain(self) -> Tensor:
        return self.factor.log_determinant()
