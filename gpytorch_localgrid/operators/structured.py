"""What the library's LinearOperators share: batching, and solves that no global setting can turn dense or random."""

from abc import abstractmethod
from typing import Any

import torch
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from .._precision import matmul, without_autocast
from . import log_prob

log_prob.install()


def broadcast(*parts: tuple[Any, int]) -> list[Any]:
    """Tensors or operators, each with its number of trailing dimensions, expanded to one batch shape."""
    shape = torch.broadcast_shapes(*(part.shape[: part.dim() - dims] for part, dims in parts))
    wanted = [(*shape, *part.shape[part.dim() - dims :]) for part, dims in parts]
    return [part if part.shape == size else part.expand(size) for (part, _), size in zip(parts, wanted, strict=True)]


def check_tensors(**named: Any) -> None:
    for name, value in named.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a tensor, not a {type(value).__name__}. Use torch.as_tensor.")


def from_start(index: Tensor, size: int) -> Tensor:
    """Row or column numbers, with the negative ones counted from the end."""
    if ((index < -size) | (index >= size)).any():
        raise IndexError(f"An index is out of range for a dimension of size {size}.")
    return index % size


class StructuredLinearOperator(LinearOperator):
    """Every positional argument starts with the operator's batch dimensions. The first holds floats."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if not args[0].dtype.is_floating_point:
            raise TypeError(f"A {type(self).__name__} holds floating-point numbers, not {args[0].dtype}.")
        super().__init__(*args, **kwargs)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        own = self.batch_dim
        return type(self)(*(part.expand((*batch_shape, *part.shape[own:])) for part in self._args), **self._kwargs)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        """The operator on another device or in another dtype. Indices follow the device, but stay integers."""
        like = torch.zeros((), dtype=self.dtype, device=self.device).to(*args, **kwargs)
        parts = [
            part.to(like.device, like.dtype if part.dtype.is_floating_point else part.dtype) for part in self._args
        ]
        return type(self)(*parts, **self._kwargs)

    def mul(self, other: Any) -> LinearOperator:
        """The product with a constant, with (..., 1, 1) constants, or entry by entry with a matrix."""
        # The base class takes constants with more batch dimensions than the operator for a dense matrix.
        if isinstance(other, Tensor) and other.dim() > 2 and other.shape[-2:] == (1, 1):
            operator, constants = broadcast((self, 2), (other, 2))
            return operator._mul_constant(constants[..., 0, 0])
        return super().mul(other)


class DirectLinearOperator(StructuredLinearOperator):
    """A symmetric matrix with an algorithm of its own for solves and determinants, which survives added noise."""

    solves_directly = True

    @abstractmethod
    def _solve_directly(self, rhs: Tensor) -> Tensor:
        """For (..., n, p) columns."""

    @abstractmethod
    def _forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]:
        """v^T A^-1 v for each column v, and log |A|, as far as they are asked for. The two share a factorisation."""

    @abstractmethod
    def _with_diagonal(self, diagonal: Tensor) -> LinearOperator:
        """Add a (..., n) diagonal, or a (..., 1) constant one."""

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """A^-1 R for an (n,) or (..., n, p) `right_tensor` R, or with a (..., q, n) `left_tensor` L, L A^-1 R."""
        solution = self._solve_directly(self._as_columns(right_tensor))
        solution = solution if left_tensor is None else matmul(left_tensor, solution)
        return solution[..., 0] if right_tensor.dim() == 1 else solution

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        """v^T A^-1 v for the columns v of an (n,) or (..., n, p) tensor: their sum, or unreduced (..., p)."""
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """`inv_quad` and log |A| from one factorisation. One that is not asked for is None."""
        rhs = None if inv_quad_rhs is None else self._as_columns(inv_quad_rhs)
        forms, determinant = self._forms_and_determinant(rhs, logdet)
        return forms.sum(-1) if reduce_inv_quad and forms is not None else forms, determinant

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """(num_samples, ..., n) draws from the zero-mean Gaussian that has this matrix as its covariance."""
        with without_autocast(self.device):
            return super().zero_mean_mvn_samples(num_samples)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        """The matrix plus a (..., n) diagonal, or plus a constant one of shape () or (..., 1)."""
        diag = diag.reshape(1) if diag.dim() == 0 else diag
        if not self.is_square or diag.shape[-1] not in (1, self.shape[-1]):
            raise RuntimeError(f"A diagonal of shape {tuple(diag.shape)} does not fit a matrix of {tuple(self.shape)}.")
        return self._with_diagonal(diag)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ConstantDiagLinearOperator) and other.shape[-1] == self.shape[-1]:
            return self.add_diagonal(other.diag_values)
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other._diagonal())
        return super().__add__(other)

    def _as_columns(self, rhs: Tensor) -> Tensor:
        columns = rhs[:, None] if rhs.dim() == 1 else rhs
        if not self.is_square or columns.shape[-2] != self.shape[-1]:
            raise RuntimeError(f"A matrix of shape {tuple(self.shape)} cannot be solved for one of {tuple(rhs.shape)}.")
        return columns if columns.is_floating_point() else columns.to(self.dtype)
