"""What a `LocalGridKernel` evaluates to: an operator that holds the points, and solves on the lattice."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from ..grid.basis import WORKSPACE
from ..grid.profile import KernelProfile
from ..models import inputs
from ..models.field import FARTHEST
from ..models.hyperparameters import show
from ..operators.gradients import Piece, summed
from ..operators.structured import DirectLinearOperator, broadcast, from_start
from ..operators.weight_space import check_noise
from .gaussian_space import GaussianSpace
from .lattice import LatticeSpace, Options, choose_spacing
from .raster import Raster
from .stencil_space import StencilSpace
from .template import KernelTemplate

_MOST_DENSE_BYTES = 2**30


class LocalGridCovariance(DirectLinearOperator):
    """k(x1, x2) + noise. Its entries are the base kernel's own.

    Args:
        parameters: (..., parameters) for the template.
        noise: (..., n) or (..., 1) variances. They are zero unless the points are the `same`.
    """

    def __init__(
        self, x1: Tensor, x2: Tensor, parameters: Tensor, noise: Tensor, *,
        template: KernelTemplate, options: Options, same: bool,
    ) -> None:  # fmt: skip
        parts = broadcast((x1, 2), (x2, 2), (parameters, 1), (noise, 1))
        super().__init__(*parts, template=template, options=options, same=same)
        self.x1, self.x2, self.parameters, self.noise = parts
        self.template, self.options, self._same = template, options, same

    def among(self, rows: Any) -> "LocalGridCovariance":
        """Between some of the points."""
        noise = self.noise[..., rows] if self.noise.shape[-1] > 1 else self.noise
        return LocalGridCovariance(self.x1[..., rows, :], self.x2[..., rows, :], self.parameters, noise, **self._kwargs)

    def entries(self) -> Iterator[tuple[tuple[int, ...], "LocalGridCovariance"]]:
        """Each index into the batch, and the unbatched float64 operator there."""
        for index in itertools.product(*map(range, self.batch_shape)):
            yield index, LocalGridCovariance(*(part[index].double() for part in self._args), **self._kwargs)

    def profile(self) -> KernelProfile:
        """Of an unbatched operator whose points can go on a lattice."""
        if not 1 <= self.x1.shape[-1] <= 3:
            raise ValueError(
                f"A LocalGridKernel solves in 1 to 3 dimensions, but its inputs have {self.x1.shape[-1]}. Select some "
                "with active_dims, put a feature extractor in front, or use the base kernel alone."
            )
        points = (self.x1,) if self._same else (self.x1, self.x2)
        for x in points:
            if (bad := ~x.isfinite().all(1)).any():
                raise ValueError(f"The kernel's inputs are NaN or infinite in {inputs.name_rows(bad)}.")
        kernel = self.template.kernel(self.parameters)
        sizes = torch.cat([*points, self.x1.new_zeros(1, self.x1.shape[-1])]).abs().amax(0).tolist()
        _check_range(kernel)
        profile = KernelProfile(kernel, len(sizes))
        for size, length in zip(sizes, profile.lengths.tolist(), strict=True):
            if size > 0.01 * FARTHEST * length:
                raise NanError(
                    f"Float64 cannot resolve a lengthscale of {length:.3g} at inputs as large as {size:.3g}. "
                    "Constrain the lengthscale, subtract a nearby origin, or remove the outliers."
                )
            inputs.warn_if_coarse(size, self.options.resolution, 0.4 * length)
        return profile

    def _size(self) -> torch.Size:
        return self.x1.shape[:-1] + self.x2.shape[-2:-1]

    def _transpose_nonbatch(self) -> LinearOperator:
        return LocalGridCovariance(self.x2, self.x1, self.parameters, self.noise, **self._kwargs)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        part = LocalGridCovariance(*(arg[batch_indices] for arg in self._args), **self._kwargs)
        if self._same and isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return part.among(row_index)
        if self.noise.any():
            return super()._getitem(row_index, col_index, *batch_indices)
        points = part.x1[..., row_index, :], part.x2[..., col_index, :]
        return LocalGridCovariance(*points, part.parameters, part.noise[..., :1], **{**self._kwargs, "same": False})

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        parameters, other = broadcast((self.parameters, 1), (other[..., None], 1))
        parameters = torch.cat([parameters[..., :1] * other, parameters[..., 1:]], -1)
        return LocalGridCovariance(self.x1, self.x2, parameters, self.noise * other, **self._kwargs)

    def _mul_matrix(self, other: Any) -> LinearOperator:
        raise NotImplementedError("A product with a LocalGridKernel would be dense. Write LocalGridKernel(k1 * k2).")

    def _with_diagonal(self, diagonal: Tensor) -> LinearOperator:
        if not self._same:
            return LinearOperator.add_diagonal(self, diagonal)
        return LocalGridCovariance(self.x1, self.x2, self.parameters, self.noise + diagonal, **self._kwargs)

    def _each(self, work: Callable[["LocalGridCovariance"], Tensor]) -> Tensor:
        return self._stack([work(entry) for _, entry in self.entries()])

    def _stack(self, results: list[Tensor]) -> Tensor:
        return torch.stack(results).reshape((*self.batch_shape, *results[0].shape)).to(self.dtype)

    def _with_columns(self, rhs: Tensor) -> tuple["LocalGridCovariance", Tensor]:
        operator, rhs = broadcast((self, 2), (rhs.double(), 2))
        return operator, rhs

    def _exact(self, x1: Tensor, x2: Tensor, parameters: Tensor, **options: bool) -> Tensor:
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return self.template.kernel(parameters)(x1, x2, **options).to_dense()

    def to_dense(self) -> Tensor:
        if 8 * self.shape.numel() > _MOST_DENSE_BYTES:
            raise MapSizeError(
                f"Something asked for a LocalGridKernel's whole {' x '.join(map(str, self.shape))} matrix, which would "
                f"take {format_bytes(8 * self.shape.numel())}. Use solve, inv_quad_logdet, products or slices; or the "
                "base kernel, if the dense matrix is what you want."
            )
        if self.matrix_shape.numel() > WORKSPACE // 4 and self.noise.any():
            warnings.warn(
                "Something, such as a Cholesky factor or LeaveOneOutPseudoLikelihood, needs a LocalGridKernel's whole "
                "matrix, so this is no faster than the base kernel. ExactMarginalLogLikelihood stays on the lattice.",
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
        values = LocalGridCovariance(*pairs, self.parameters, 0 * self.noise[..., :1], **self._kwargs)._diagonal()
        noise = self.noise.expand(self.shape[:-1])[(*batch, rows)] * (rows == columns)
        return values[(*batch, torch.arange(rows.numel(), device=self.device).reshape(rows.shape))] + noise

    def _matmul(self, rhs: Tensor) -> Tensor:
        operator, columns = self._with_columns(rhs)
        product = operator._stack([entry._product(columns[index]) for index, entry in operator.entries()])
        return product + self.noise[..., None] * rhs if self._same else product

    def _product(self, rhs: Tensor) -> Tensor:
        """Without the noise. Through the lattice where that is exact and pays, and else a few rows at a time."""
        count = len(self.x1)
        if self._on_gaussian_lattice():
            space = self._prior_space(torch.cat([self.x1, self.x2]))
            return space.expand(space.project(torch.nn.functional.pad(rhs, (0, 0, count, 0))))[:count]

        def work(x1: Tensor, x2: Tensor, parameters: Tensor, rhs: Tensor) -> Tensor:
            return self._exact(x1, x2, parameters) @ rhs

        parts = torch.arange(count, device=self.device).split(max(1, WORKSPACE // 4 // max(len(rhs), 1)))
        pieces = [Piece((rows, None, None, None), work, rows) for rows in parts]
        return summed(rhs.new_zeros(count, rhs.shape[1]), lambda: pieces, *self._args[:3], rhs)

    def _on_gaussian_lattice(self) -> bool:
        large = self.matrix_shape.numel() > WORKSPACE // 4
        return (
            large and self.template.is_gaussian and self.x1.shape[-1] <= 3 and bool((self.parameters[..., 0] > 0).all())
        )

    def _prior_space(self, x: Tensor) -> GaussianSpace:
        return GaussianSpace(self.profile(), x, torch.ones_like(x[:, 0]), 0.45, self.options)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """Dense, as the default of a low rank would give samples that are too calm."""
        return super().root_decomposition(method or "cholesky")

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        if not (self._same and self._on_gaussian_lattice()):
            return super().zero_mean_mvn_samples(num_samples)

        def draw(entry: LocalGridCovariance) -> Tensor:
            space = entry._prior_space(entry.x1)
            fields = space.expand(space.random_weights(num_samples))
            return fields + entry.noise.sqrt()[:, None] * torch.randn_like(fields) if entry.noise.any() else fields

        return self._each(draw).movedim(-1, 0).contiguous()

    def _system(self) -> LatticeSpace | Raster:
        if not self._same:
            raise RuntimeError("Only the covariance of a set of points with itself can be solved.")
        check_noise(self.noise)
        profile, x, options = self.profile(), self.x1, self.options
        noise = self.noise.expand(len(x))
        may_be_raster = self.template.is_gaussian and options.solver != "iterative"
        if may_be_raster and (raster := Raster.find(profile, x, self.noise)):
            return raster
        spacing = options.spacing or choose_spacing(profile, x, noise, training=True)
        space = (GaussianSpace if self.template.is_gaussian else StencilSpace)(profile, x, noise, spacing, options)
        space.factor  # noqa: B018 (in the caller's grad mode)
        return space

    def _solve_directly(self, rhs: Tensor) -> Tensor:
        operator, columns = self._with_columns(rhs)
        return operator._stack([entry._system().solve(columns[index]) for index, entry in operator.entries()])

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
            entry._system().forms_and_determinant(None if columns is None else columns[index], logdet)
            for index, entry in operator.entries()
        ]
        forms, determinants = ([part for part in parts if part is not None] for parts in zip(*results, strict=True))
        return operator._stack(forms) if forms else None, operator._stack(determinants) if determinants else None


@torch.no_grad()
def _check_range(kernel: gpytorch.kernels.Kernel) -> None:
    """A line search may try any values. BoTorch's takes a NanError as the sign to step back."""
    for part in kernel.modules():
        for name, most in (("lengthscale", 1e20), ("outputscale", 1e100)):
            value = getattr(part, name, None)
            if value is not None and not ((value > 1 / most) & (value < most)).all():
                raise NanError(f"The kernel's {name}, {show(value)}, is beyond what a lattice can hold. Constrain it.")
