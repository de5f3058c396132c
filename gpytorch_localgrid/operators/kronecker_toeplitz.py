"""The covariance of a separable, stationary kernel on a regular grid."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from linear_operator.operators import (
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    ToeplitzLinearOperator,
)
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .gradients import implicit_solution
from .structured import DirectLinearOperator, broadcast, from_start


class KroneckerToeplitzLinearOperator(DirectLinearOperator):
    """T1 ⊗ T2 ⊗ ..., for symmetric Toeplitz matrices given by their first columns. The last axis runs fastest.

    Products go by FFT. Solves, log-determinants and roots factorise each axis on its own, also once a constant
    diagonal has been added. Any other diagonal gives an ordinary `AddedDiagLinearOperator`. Solving a matrix that
    is numerically singular raises `NotPSDError`.

    Args:
        *columns: one (..., nodes of the axis) tensor per axis. Their batch dimensions broadcast.

    Example:
        >>> column = torch.exp(-0.5 * torch.arange(300.0, dtype=torch.float64) ** 2)
        >>> covariance = KroneckerToeplitzLinearOperator(column, column).add_jitter(0.01)
        >>> covariance.shape[-1], round(covariance.logdet().item() / 90_000, 2)
        (90000, -1.2)
    """

    def __init__(self, *columns: Tensor) -> None:
        if not columns or not all(isinstance(part, Tensor) and part.dim() and part.shape[-1] for part in columns):
            raise ValueError("Give one tensor of shape (..., nodes) per axis, each with at least one node.")
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in columns))
        super().__init__(*broadcast(*((part.to(dtype), 1) for part in columns)))

    @property
    def columns(self) -> tuple[Tensor, ...]:
        """The first column of each axis's Toeplitz matrix, expanded to one batch shape."""
        return self._args

    @property
    def _shift(self) -> Tensor:
        """The constant on the diagonal, (..., 1)."""
        return torch.zeros_like(self._args[0][..., :1])

    def _size(self) -> torch.Size:
        size = torch.Size(column.shape[-1] for column in self.columns).numel()
        return torch.Size((*self._args[0].shape[:-1], size, size))

    def _kronecker(self) -> LinearOperator:
        return KroneckerProductLinearOperator(*map(ToeplitzLinearOperator, self.columns))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._kronecker()._matmul(rhs) + self._shift[..., None] * rhs

    def _diagonal(self) -> Tensor:
        return (_outer([column[..., :1] for column in self.columns]) + self._shift).expand(self.shape[:-1])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        row_index, col_index = from_start(row_index, self.shape[-1]), from_start(col_index, self.shape[-1])
        entries = self._kronecker()._get_indices(row_index, col_index, *batch_indices)
        return entries + self._shift[..., 0][batch_indices] * (row_index == col_index)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return type(self)(self._args[0] * other[..., None], *self._args[1:])

    def _with_diagonal(self, diagonal: Tensor) -> LinearOperator:
        if diagonal.shape[-1] > 1:
            return LinearOperator.add_diagonal(*broadcast((self, 2), (diagonal, 1)))
        return _Shifted(self._shift + diagonal, *self.columns)

    def _spectrum(self) -> tuple[Tensor, list[Tensor]]:
        """All eigenvalues, and each axis's eigenvectors, in float64."""
        pairs = [torch.linalg.eigh(_toeplitz(column.double())) for column in self.columns]
        values = _outer([pair[0] for pair in pairs]) + self._shift
        if not (values.amin(-1) > 1e-15 * values.amax(-1)).all():
            raise NotPSDError(
                f"The matrix is singular or indefinite: its least eigenvalue is {values.min():.2g}. "
                "Add noise with add_jitter."
            )
        return values, [pair[1] for pair in pairs]

    def _solve_directly(self, rhs: Tensor) -> Tensor:
        return self._solve_by(rhs, *self._spectrum())

    def _forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]:
        values, vectors = self._spectrum()
        forms = None if rhs is None else (rhs * self._solve_by(rhs, values, vectors)).sum(-2)
        return forms, values.log().sum(-1).to(self.dtype) if logdet else None

    def _solve_by(self, rhs: Tensor, values: Tensor, vectors: list[Tensor]) -> Tensor:
        # Smooth kernels have many equal eigenvalues, at which the eigenvectors have no derivative.
        basis, values = KroneckerProductLinearOperator(*(axis.detach() for axis in vectors)), values.detach()

        def invert(columns: Tensor) -> Tensor:
            return basis._matmul(basis._t_matmul(columns.detach().double()) / values[..., None]).to(columns)

        return implicit_solution(invert(rhs), lambda solution: rhs - self._matmul(solution), invert)

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return self._kronecker()._cholesky(upper=upper)

    def _power(self, exponent: float) -> LinearOperator:
        """R with R R^T = A, for 1/2, or A^-1, for -1/2."""
        factor = self._cholesky()
        return factor if exponent > 0 else KroneckerProductLinearOperator(*(f.inverse().mT for f in factor.linear_ops))

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """The matrix as R R^T, with an exact R from each axis's own factor, whatever the `method`."""
        return RootLinearOperator(self._power(0.5))

    def root_inv_decomposition(self, *args: Any, **kwargs: Any) -> LinearOperator:
        """The inverse as R R^T, with an exact R from each axis's own factor. The arguments are ignored."""
        return RootLinearOperator(self._power(-0.5))


class _Shifted(KroneckerToeplitzLinearOperator):
    """With a constant diagonal added. Its arguments are that (..., 1) constant and then the columns."""

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self._args[1:]

    @property
    def _shift(self) -> Tensor:
        return self._args[0]

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return _Shifted(*(part * other[..., None] for part in self._args[:2]), *self._args[2:])

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        raise NotImplementedError(
            "With a diagonal added, the Cholesky factor would be dense. Use root_decomposition, solve or logdet."
        )

    def _power(self, exponent: float) -> LinearOperator:
        values, vectors = self._spectrum()
        basis = KroneckerProductLinearOperator(*(axis.to(self.dtype) for axis in vectors))
        return MatmulLinearOperator(basis, DiagLinearOperator(values.pow(exponent).to(self.dtype)))


def _toeplitz(column: Tensor) -> Tensor:
    places = torch.arange(column.shape[-1], device=column.device)
    return column[..., (places[:, None] - places).abs()]


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    """The Kronecker product along the last dimension."""
    product = vectors[0]
    for vector in vectors[1:]:
        product = (product[..., None] * vector[..., None, :]).flatten(-2)
    return product
