"""The latent field of an `OccupancyGP`: a `Field` on a lighter basis, solved only where it is read."""

import numpy as np
from torch import Tensor

from ..grid.coarse_gaussian import CoarseGaussianBasis
from ..grid.groups import group_by_tile
from ..grid.profile import KernelProfile
from ..solvers.cholesky import with_enough_jitter
from ..solvers.local_prediction import LocalPrediction
from .content import Content
from .field import Field


class OccupancyField(Field):
    basis: CoarseGaussianBasis
    few_points = 0

    def information(self, x: Tensor) -> Tensor:
        groups = group_by_tile(self.lattice_points(x))
        return groups.unsort(self.basis.information(groups, self.store.information))

    @staticmethod
    def _basis(profile: KernelProfile, steps: np.ndarray, prediction: LocalPrediction | None) -> CoarseGaussianBasis:
        return CoarseGaussianBasis(profile, steps)

    def _settle_for(self, points: Tensor) -> None:
        if not self.solver.settled:
            tiles = group_by_tile(points.detach()).tiles
            with_enough_jitter(self.store, lambda: self.solver.settle_near(tiles, self.basis.solved_margin))

    def _watch_resolution(self, tiles: np.ndarray) -> None:
        """Labels are no precise measurements of a smooth field, so a lattice that rounds it off is no fault."""


class OccupancyContent(Content):
    field_type = OccupancyField

    @property
    def field(self) -> OccupancyField:
        return self.fields[0]  # type: ignore[return-value]
