"""The sparse matrix of local basis functions at some points."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .block_tridiagonal import BlockTridiagonalLinearOperator
from .induced_covariance import InducedCovariance
from .structured import StructuredLinearOperator, broadcast, check_tensors, from_start


class LocalSupportLinearOperator(StructuredLinearOperator):
    """An n x m matrix with the same few entries in every row. Entries of a row that share a column add up.

    Args:
        values: (..., n, entries).
        indices: the column of each value, as ``torch.long`` of the same shape. The batch dimensions broadcast. One
            outside 0 to m - 1 raises `IndexError` when the matrix is used.
        num_columns: m.

    Example:
        >>> x = torch.linspace(0, 99.9, 100_000, dtype=torch.float64)[:, None]
        >>> nodes = x.long() + torch.tensor([0, 1])
        >>> hats = LocalSupportLinearOperator(1 - (x - nodes).abs(), nodes, num_columns=101)
        >>> weights = hats.mT @ hats.covariance(noise=0.01).solve(x[:, 0].sin())
        >>> round(weights[30].item(), 1)
        -1.1
    """

    def __init__(self, values: Tensor, indices: Tensor, *, num_columns: int) -> None:
        check_tensors(values=values, indices=indices)
        if values.dim() < 2 or values.shape[-2:] != indices.shape[-2:] or indices.dtype != torch.long:
            raise ValueError(
                "values must have shape (..., n, entries), and indices the same with dtype torch.long, "
                f"not {tuple(values.shape)} and {tuple(indices.shape)} with {indices.dtype}."
            )
        super().__init__(*broadcast((values, 2), (indices, 2)), num_columns=num_columns)
        self.values, self.indices = self._args
        self._width = num_columns

    def covariance(
        self, noise: Tensor | float = 0.0, precision: BlockTridiagonalLinearOperator | None = None
    ) -> LinearOperator:
        """The n x n covariance B Q^-1 B^T + noise of this matrix B times random weights.

        Its solves and log-determinant are exact and form nothing n x n. They need noise, here or added later.
        Their time grows with the square of the widest span of columns in a row, so number nearby weights alike.

        Args:
            noise: a variance, or (..., n) or (..., 1) of them.
            precision: Q, the m x m prior precision of the weights. By default the identity.
        """
        if precision is None:
            precision = BlockTridiagonalLinearOperator.from_banded(self.values.new_ones(1, self._width))
        if not isinstance(precision, BlockTridiagonalLinearOperator) or precision.shape[-1] != self._width:
            raise ValueError(
                f"precision must be a BlockTridiagonalLinearOperator with {self._width} rows; see its from_banded."
            )
        noise = torch.as_tensor(noise, dtype=self.dtype, device=self.device)
        if not ((noise >= 0) & noise.isfinite()).all():
            raise ValueError("noise is a variance, so it must be finite and not negative.")
        return InducedCovariance(self.values.new_zeros(1), self, precision).add_diagonal(noise)

    def _size(self) -> torch.Size:
        return torch.Size((*self.values.shape[:-1], self._width))

    def _transpose_nonbatch(self) -> LinearOperator:
        return _Transposed(self)

    def _checked_indices(self) -> Tensor:
        if self.indices.numel() and not (self.indices.min() >= 0) & (self.indices.max() < self._width):
            raise IndexError(f"indices must be from 0 to {self._width - 1}, as there are {self._width} columns.")
        return self.indices

    def _matmul(self, rhs: Tensor) -> Tensor:
        rhs, values, indices = broadcast((rhs, 2), (self.values, 2), (self._checked_indices(), 2))
        product = rhs.new_zeros(*values.shape[:-1], rhs.shape[-1])
        for part, places in zip(*_in_pieces(values, indices, rhs.shape[-1]), strict=True):
            picked = rhs.gather(-2, places.flatten(-2)[..., None].expand(*places.shape[:-2], -1, rhs.shape[-1]))
            product = product + (part[..., None] * picked.unflatten(-2, places.shape[-2:])).sum(-2)
        return product

    def _t_matmul(self, rhs: Tensor) -> Tensor:
        rhs, values, indices = broadcast((rhs, 2), (self.values, 2), (self._checked_indices(), 2))
        product = rhs.new_zeros(*values.shape[:-2], self._width, rhs.shape[-1])
        for part, places in zip(*_in_pieces(values, indices, rhs.shape[-1]), strict=True):
            terms = (part[..., None] * rhs[..., None, :]).flatten(-3, -2)
            product = product.scatter_add(-2, places.flatten(-2)[..., None].expand(terms.shape), terms)
        return product

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows = (*batch_indices, row_index)
        return (
            self.values[rows] * (self._checked_indices()[rows] == from_start(col_index, self._width)[..., None])
        ).sum(-1)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if isinstance(col_index, slice) and col_index == slice(None):
            return type(self)(*(part[(*batch_indices, row_index)] for part in self._args), **self._kwargs)
        return super()._getitem(row_index, col_index, *batch_indices)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return type(self)(self.values * other[..., None, None], self.indices, **self._kwargs)

    def to_dense(self) -> Tensor:
        """The (..., n, m) matrix."""
        return self.values.new_zeros(self.shape).scatter_add(-1, self._checked_indices(), self.values)


def _in_pieces(values: Tensor, indices: Tensor, columns: int) -> tuple[Any, Any]:
    """A few entries of every row at a time, so that a product with many columns stays small."""
    step = max(1, values.shape[-1] // max(columns, 1))
    return values.split(step, -1), indices.split(step, -1)


class _Transposed(StructuredLinearOperator):
    def __init__(self, matrix: LocalSupportLinearOperator) -> None:
        super().__init__(matrix)

    def _size(self) -> torch.Size:
        *batch, rows, columns = self._args[0].shape
        return torch.Size((*batch, columns, rows))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._args[0]._t_matmul(rhs)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._args[0]

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self._args[0]._get_indices(col_index, row_index, *batch_indices)
