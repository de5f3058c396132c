"""The covariance B Q^-1 B^T + D that a local basis B induces, for a banded prior precision Q and noise D."""

from typing import TYPE_CHECKING

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from .block_tridiagonal import LEAST_BLOCK, BlockTridiagonalLinearOperator, from_entries
from .structured import DirectLinearOperator, broadcast, from_start
from .weight_space import WeightSpace, check_noise

if TYPE_CHECKING:
    from .local_support import LocalSupportLinearOperator

_MOST_BYTES = 2**32


class InducedCovariance(DirectLinearOperator):
    """`noise` is (..., n) or (..., 1)."""

    def __init__(self, noise: Tensor, basis: "LocalSupportLinearOperator", prior: BlockTridiagonalLinearOperator):
        super().__init__(*broadcast((noise, 1), (basis, 2), (prior, 2)))
        self._noise, self._basis, self._prior = self._args

    def _size(self) -> torch.Size:
        return self._basis.shape[:-1] + self._basis.shape[-2:-1]

    def _matmul(self, rhs: Tensor) -> Tensor:
        weights = self._prior._solve_directly(self._basis._t_matmul(rhs))
        return self._basis._matmul(weights) + self._noise[..., None] * rhs

    def _diagonal(self) -> Tensor:
        values, indices = self._basis.values, self._basis._checked_indices()
        inverse = _wide_enough(self._prior, indices)._selected_inverse()
        batch = torch.meshgrid(*(torch.arange(size, device=self.device) for size in self.shape[:-1]), indexing="ij")
        places = [index[..., None, None] for index in batch[:-1]]
        covariances = inverse._get_indices(indices[..., :, None], indices[..., None, :], *places)
        return (values[..., :, None] * covariances * values[..., None, :]).sum((-2, -1)) + self._noise

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        columns, places = from_start(col_index, self.shape[-1]).unique(return_inverse=True)
        units = (torch.arange(self.shape[-1], device=self.device)[:, None] == columns).to(self.dtype)
        return self._matmul(units)[(*batch_indices, row_index, places)]

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if not (other > 0).all():
            return super()._mul_constant(other)
        return InducedCovariance(self._noise * other[..., None], self._basis._mul_constant(other.sqrt()), self._prior)

    def _with_diagonal(self, diagonal: Tensor) -> LinearOperator:
        return InducedCovariance(self._noise + diagonal, self._basis, self._prior)

    def _weight_space(self) -> WeightSpace:
        return _Banded(
            self._noise.expand(self.shape[:-1]), self._basis.to(torch.float64), self._prior.to(torch.float64)
        )

    def _solve_directly(self, rhs: Tensor) -> Tensor:
        return self._weight_space().solve(rhs.double()).to(self.dtype)

    def _forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]:
        results = self._weight_space().forms_and_determinant(None if rhs is None else rhs.double(), logdet)
        forms, determinant = (None if part is None else part.to(self.dtype) for part in results)
        return forms, determinant

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        fields = self._basis._matmul(self._prior.inverse_samples(num_samples).movedim(0, -1)).movedim(-1, 0)
        return (fields + self._noise.sqrt() * torch.randn_like(fields) if self._noise.any() else fields).contiguous()


class _Banded(WeightSpace):
    def __init__(self, noise: Tensor, basis: "LocalSupportLinearOperator", prior: BlockTridiagonalLinearOperator):
        check_noise(noise)
        super().__init__(noise)
        self._basis, self._prior = basis, prior
        values, indices = basis.values, basis._checked_indices()
        wide = _wide_enough(prior, indices)
        one, other = torch.tril_indices(values.shape[-1], values.shape[-1], device=values.device)
        rows, columns = indices[..., one].maximum(indices[..., other]), indices[..., one].minimum(indices[..., other])
        # Two entries in one column meet on the diagonal, in both orders.
        products = self.precision * values[..., one] * values[..., other] * (1 + ((rows == columns) & (one != other)))
        _, width, size = wide._layout()
        information = wide + from_entries(rows.flatten(-2), columns.flatten(-2), products.flatten(-2), size, width)
        self._factor = information.cholesky()

    def expand(self, weights: Tensor) -> Tensor:
        return self._basis._matmul(weights)

    def project(self, values: Tensor) -> Tensor:
        return self._basis._t_matmul(values)

    def prior_product(self, weights: Tensor) -> Tensor:
        return self._prior._matmul(weights)

    def invert(self, vectors: Tensor) -> Tensor:
        return self._factor._cholesky_solve(vectors)

    def log_gain(self) -> Tensor:
        return 2 * self._factor.diagonal().log().sum(-1) - self._prior.logdet()


def _wide_enough(prior: BlockTridiagonalLinearOperator, indices: Tensor) -> BlockTridiagonalLinearOperator:
    """The prior in blocks so wide that no row of the basis touches more than two."""
    _, own, size = prior._layout()
    span = int((indices.amax(-1) - indices.amin(-1)).max()) if indices.numel() else 0
    width = own * -(-max(span, min(LEAST_BLOCK, size)) // own)
    needed = 8 * 8 * prior.batch_shape.numel() * size * width
    if width > own and needed > _MOST_BYTES:
        raise MapSizeError(
            f"A row of the basis spans {span:,} of the {size:,} columns, so solving would take {format_bytes(needed)}. "
            "Number the columns so that each row's are close together, or use LocalGridKernel, which needs no order."
        )
    return prior._reblocked(width)
