"""The Gaussian basis for occupancy, where labels are noisy and the variance only scales a probit."""

import math

import numpy as np
import torch
from torch import Tensor

from .gaussian import GaussianBasis
from .groups import Groups
from .tiles import TileArray

# In lengthscales. On real scans these windows give probabilities within 0.005 of what much wider ones give.
_HALO = {1: 8.0, 2: 3.2, 3: 1.6}
_OVERLAP = {1: 4.0, 2: 1.6, 3: 0.8}
# How far around a query the weights are solved. What lies beyond moves the probit's argument by under 0.01.
_SOLVED_MARGIN = {1: 40.0, 2: 8.0, 3: 6.0}


class CoarseGaussianBasis(GaussianBasis):
    """Its functions are cut sooner, and its windows have one modest size."""

    # exp(-23) is 1e-10. A robot would have to stand still for weeks before that showed beside the prior.
    cut = 23.0

    @property
    def solved_margin(self) -> int:
        return self.nodes_in(_SOLVED_MARGIN[self.dims])

    def halo(self, peak: float) -> int:
        return self.nodes_in(_HALO[self.dims])

    def wider_halos(self, halo: int) -> range:
        return range(0)

    def most_peak(self, halo: int) -> float:
        return math.inf

    def overlap(self, peak: float) -> int:
        return self.nodes_in(_OVERLAP[self.dims])

    def information(self, groups: Groups, stored: TileArray) -> Tensor:
        """sum_t k(x, x_t)^2 / noise_t at each point: the stored field g, smoothed once more by its own Gaussian."""
        total = np.prod(np.sqrt(math.pi / (2 * self.square.rates)))  # of the product of the two, over the half lattice
        height = self.profile.variance**2 / (self.height**2 * total)
        return torch.relu(self.smoothed(groups, stored, self.information_footprint, self.square, height))
