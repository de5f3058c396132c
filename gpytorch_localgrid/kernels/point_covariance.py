"""What the library's kernels evaluate to: an operator that holds the points, and solves in a weight space."""

import itertools
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from ..grid.basis import WORKSPACE
from ..models import inputs
from ..models.base_map import BaseMap
from ..models.hyperparameters import show
from ..operators.gradients import Piece, summed
from ..operators.structured import DirectLinearOperator, broadcast, from_start
from ..operators.weight_space import check_noise
from .template import KernelTemplate

_MOST_DENSE_BYTES = 2**30


class System(Protocol):
    """The part of a `WeightSpace` that an operator uses."""

    def solve(self, rhs: Tensor) -> Tensor: ...
    def forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]: ...


class PointCovariance(DirectLinearOperator):
    """k(x1, x2) + noise. Its entries are the base kernel's own.

    A subclass says how to solve it.

    Args:
        parameters: (..., parameters) for the template.
        noise: (..., n) or (..., 1) variances. They are zero unless the points are the `same`.
        options: the subclass's own.
    """

    kernel_name: str  # for messages

    def __init__(
        self, x1: Tensor, x2: Tensor, parameters: Tensor, noise: Tensor, *,
        template: KernelTemplate, options: Any, same: bool,
    ) -> None:  # fmt: skip
        parts = broadcast((x1, 2), (x2, 2), (parameters, 1), (noise, 1))
        super().__init__(*parts, template=template, options=options, same=same)
        self.x1, self.x2, self.parameters, self.noise = parts
        self.template, self.options, self._same = template, options, same

    @abstractmethod
    def empty_map(self, observed: Tensor) -> BaseMap:
        """For an unbatched operator's points, with a zero mean. The `observed` ones are those that training saw."""

    @abstractmethod
    def _system(self) -> System:
        """Of an unbatched operator between the `same` points, with a positive noise."""

    def among(self, rows: Any) -> Self:
        """Between some of the points."""
        noise = self.noise[..., rows] if self.noise.shape[-1] > 1 else self.noise
        return type(self)(self.x1[..., rows, :], self.x2[..., rows, :], self.parameters, noise, **self._kwargs)

    def entries(self) -> Iterator[tuple[tuple[int, ...], Self]]:
        """Each index into the batch, and the unbatched float64 operator there."""
        for index in itertools.product(*map(range, self.batch_shape)):
            yield index, type(self)(*(part[index].double() for part in self._args), **self._kwargs)

    def _checked_kernel(self) -> Kernel:
        """Of an unbatched operator whose points and hyperparameters are fit for a lattice."""
        for x in (self.x1,) if self._same else (self.x1, self.x2):
            if (bad := ~x.isfinite().all(1)).any():
                raise ValueError(f"The kernel's inputs are NaN or infinite in {inputs.name_rows(bad)}.")
        kernel = self.template.kernel(self.parameters)
        _check_range(kernel)
        return kernel

    def _checked_system(self) -> System:
        if not self._same:
            raise RuntimeError("Only the covariance of a set of points with itself can be solved.")
        check_noise(self.noise)
        return self._system()

    def _size(self) -> torch.Size:
        return self.x1.shape[:-1] + self.x2.shape[-2:-1]

    def _transpose_nonbatch(self) -> LinearOperator:
        return type(self)(self.x2, self.x1, self.parameters, self.noise, **self._kwargs)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        part = type(self)(*(arg[batch_indices] for arg in self._args), **self._kwargs)
        if self._same and isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return part.among(row_index)
        if self.noise.any():
            return super()._getitem(row_index, col_index, *batch_indices)
        points = part.x1[..., row_index, :], part.x2[..., col_index, :]
        return type(self)(*points, part.parameters, part.noise[..., :1], **{**self._kwargs, "same": False})

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        parameters, other = broadcast((self.parameters, 1), (other[..., None], 1))
        parameters = torch.cat([parameters[..., :1] * other, parameters[..., 1:]], -1)
        return type(self)(self.x1, self.x2, parameters, self.noise * other, **self._kwargs)

    def _mul_matrix(self, other: Any) -> LinearOperator:
        raise NotImplementedError(
            f"A product with a {self.kernel_name} would be dense. Write LocalGridKernel(k1 * k2)."
        )

    def _with_diagonal(self, diagonal: Tensor) -> LinearOperator:
        if not self._same:
            return LinearOperator.add_diagonal(self, diagonal)
        return type(self)(self.x1, self.x2, self.parameters, self.noise + diagonal, **self._kwargs)

    def _each(self, work: Callable[[Self], Tensor]) -> Tensor:
        return self._stack([work(entry) for _, entry in self.entries()])

    def _stack(self, results: list[Tensor]) -> Tensor:
        return torch.stack(results).reshape((*self.batch_shape, *results[0].shape)).to(self.dtype)

    def _with_columns(self, rhs: Tensor) -> tuple[Self, Tensor]:
        operator, rhs = broadcast((self, 2), (rhs.double(), 2))
        return operator, rhs

    def _exact(self, x1: Tensor, x2: Tensor, parameters: Tensor, **options: bool) -> Tensor:
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return self.template.kernel(parameters)(x1, x2, **options).to_dense()

    def to_dense(self) -> Tensor:
        if 8 * self.shape.numel() > _MOST_DENSE_BYTES:
            raise MapSizeError(
                f"Something asked for a {self.kernel_name}'s whole {' x '.join(map(str, self.shape))} matrix, which "
                f"would take {format_bytes(8 * self.shape.numel())}. Use solve, inv_quad_logdet, products or slices; "
                "or the base kernel, if the dense matrix is what you want."
            )
        if self.matrix_shape.numel() > WORKSPACE // 4 and self.noise.any():
            warnings.warn(
                f"Something, such as a Cholesky factor or LeaveOneOutPseudoLikelihood, needs a {self.kernel_name}'s "
                "whole matrix, so this is no faster than the base kernel. ExactMarginalLogLikelihood stays sparse.",
                PerformanceWarning,
                stacklevel=2,
            )
        dense = self._each(lambda entry: entry._exact(*entry._args[:3]))
        return dense + torch.diag_embed(self.noise.expand(self.shape[:-1])) if self._same else dense

    def _diagonal(self) -> Tensor:
        return self._each(lambda entry: entry._exact(*entry._args[:3], diag=True)) + self.noise

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        *batch, rows, columns = torch.broadcast_tensors(*batch_indices, row_index, col_index)
        rows, columns = from_start(rows, self.shape[-2]), from_start(columns, self.shape[-1])
        pairs = self.x1[..., rows.flatten(), :], self.x2[..., columns.flatten(), :]
        values = type(self)(*pairs, self.parameters, 0 * self.noise[..., :1], **self._kwargs)._diagonal()
        noise = self.noise.expand(self.shape[:-1])[(*batch, rows)] * (rows == columns)
        return values[(*batch, torch.arange(rows.numel(), device=self.device).reshape(rows.shape))] + noise

    def _matmul(self, rhs: Tensor) -> Tensor:
        operator, columns = self._with_columns(rhs)
        product = operator._stack([entry._product(columns[index]) for index, entry in operator.entries()])
        return product + self.noise[..., None] * rhs if self._same else product

    def _product(self, rhs: Tensor) -> Tensor:
        """Without the noise, a few rows at a time."""
        count = len(self.x1)

        def work(x1: Tensor, x2: Tensor, parameters: Tensor, rhs: Tensor) -> Tensor:
            return self._exact(x1, x2, parameters) @ rhs

        parts = torch.arange(count, device=self.device).split(max(1, WORKSPACE // 4 // max(len(rhs), 1)))
        pieces = [Piece((rows, None, None, None), work, rows) for rows in parts]
        return summed(rhs.new_zeros(count, rhs.shape[1]), lambda: pieces, *self._args[:3], rhs)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """Dense, as the default of a low rank would give samples that are too calm."""
        return super().root_decomposition(method or "cholesky")

    def _solve_directly(self, rhs: Tensor) -> Tensor:
        operator, columns = self._with_columns(rhs)
        return operator._stack([entry._checked_system().solve(columns[index]) for index, entry in operator.entries()])

    def _forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]:
        operator, columns = (self, None) if rhs is None else self._with_columns(rhs)
        if columns is not None and not columns.isfinite().all():
            bad = ~columns.isfinite().movedim(-2, 0).flatten(1).all(1)
            raise ValueError(
                f"The targets, less the prior mean, are NaN or infinite in {inputs.name_rows(bad)}. Remove those rows, "
                "or use gpytorch.settings.observation_nan_policy('mask')."
            )
        if operator.shape[-1] == 0:
            return None if columns is None else columns.sum(-2).to(self.dtype), operator.x1.sum((-2, -1))
        results = [
            entry._checked_system().forms_and_determinant(None if columns is None else columns[index], logdet)
            for index, entry in operator.entries()
        ]
        forms, determinants = ([part for part in parts if part is not None] for parts in zip(*results, strict=True))
        return operator._stack(forms) if forms else None, operator._stack(determinants) if determinants else None


@torch.no_grad()
def _check_range(kernel: Kernel) -> None:
    """A line search may try any values. BoTorch's takes a NanError as the sign to step back."""
    for part in kernel.modules():
        for name, most in (("lengthscale", 1e20), ("outputscale", 1e100)):
            value = getattr(part, name, None)
            if value is not None and not ((value > 1 / most) & (value < most)).all():
                raise NanError(f"The kernel's {name}, {show(value)}, is beyond what a lattice can hold. Constrain it.")
