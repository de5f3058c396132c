"""Chains and narrow strips, as block-tridiagonal matrices."""

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..operators.block_tridiagonal import LEAST_BLOCK, from_entries
from .pattern import Factor, Pattern, Plan


class StripPlan(Plan):
    """Takes the unknowns in order along the axis on which they spread furthest."""

    def __init__(self, pattern: Pattern, positions: np.ndarray) -> None:
        order = np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        one, other = rank[pattern.rows], rank[pattern.columns]
        self.bandwidth = int(np.abs(one - other).max())
        self.order, self.rank, self.rows, self.columns = map(
            pattern.tensor, (order, rank, np.maximum(one, other), np.minimum(one, other))
        )

    def factorise(self, values: Tensor) -> Factor:
        return _StripFactor(self, values.detach())


class _StripFactor(Factor):
    def __init__(self, plan: StripPlan, values: Tensor) -> None:
        size = len(plan.order)
        self._plan = plan
        self._matrix = from_entries(plan.rows, plan.columns, values, size, min(max(plan.bandwidth, LEAST_BLOCK), size))
        self._root = self._matrix._cholesky()
        if not self.logdet().isfinite():
            raise NotPSDError("The matrix is not positive definite, or not finite.")

    @torch.no_grad()
    def solve(self, rhs: Tensor) -> Tensor:
        if not rhs.numel():  # older releases of torch pad no empty tensor
            return rhs.clone()
        return self._root._cholesky_solve(rhs[self._plan.order])[self._plan.rank]

    def colour(self, white: Tensor) -> Tensor:
        return self._root.mT.inverse()._matmul(white)[self._plan.rank]

    def logdet(self) -> Tensor:
        return 2 * self._root._diagonal().log().sum()

    def selected_inverse(self) -> Tensor:
        return self._matrix._selected_inverse()._get_indices(self._plan.rows, self._plan.columns)
