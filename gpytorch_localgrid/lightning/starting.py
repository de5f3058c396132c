"""Starting values for training, derived from the data."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.fitting.fit import fit_with
from ..models.fitting.free_parameters import lift_noise_floor
from ..models.fitting.patch_search import Search
from ..models.hyperparameters import mean_values
from ..models.local_grid_gp import LocalGridGP

# Features that raise the log likelihood by less than this per measurement explain under a fifth of the variance.
_USEFUL_GAIN = 0.1


@torch.enable_grad()
def set_starting_values(gp: LocalGridGP, x: Tensor, y: Tensor, noise: Tensor | None, *, features_move: bool) -> None:
    fit_with(_FeatureSearch if features_move else Search, gp, x, y, noise)
    if features_move:  # the noise is yet to find its level
        lift_noise_floor(gp)


class _FeatureSearch(Search):
    """The best fit to an untrained network's features is often a tiny lengthscale, from which it learns nothing.

    Such features get a broad lengthscale and much noise instead.
    """

    def _refine(self, limits: dict[str, tuple[Any, Any]], variance: np.ndarray) -> None:
        if self._gain() > _USEFUL_GAIN:
            return super()._refine(limits, variance)
        for free in self.model.with_role("lengthscale"):
            free.set(free.shaped(np.where(self.extent > 0, self.extent, self.extent.max()) / 2))
        for free in (noises := self.model.with_role("noise")):
            free.set(free.shaped(variance / len(noises), torch.min))

    @torch.no_grad()
    def _gain(self) -> float:
        """Over independent values with the same spread."""
        data, patches = self.model.data, self._patches(self._lengths(), 8)
        rows = torch.as_tensor(patches.ravel(), device=data.x.device)
        squares = (data.y[rows] - mean_values(self.model.modules["mean"], data.x[rows])).square()
        given = torch.zeros_like(squares) if data.noise is None else data.noise[rows]
        spread = given + (squares - given).mean(0).clamp(min=0)
        return float((squares / spread + spread.log()).mean() / 2) - self.model.loss([patches])
