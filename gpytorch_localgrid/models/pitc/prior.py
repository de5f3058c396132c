"""Independent fields seen through a support set, and the greedy choice of that set."""

from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from torch import Tensor

from ..hyperparameters import mean_values

# The support set's covariance is raised until no eigenvalue is below this share of its variance.
_LEAST_EIGENVALUE = 1e-10
# Choosing among n candidates takes an n by n matrix for each field.
_MOST_CANDIDATES = 1500
# These depend on differences alone, but GPyTorch expands their distances about zero, which fails in UTM coordinates.
_UNCENTRED = {kernels.PeriodicKernel, kernels.CosineKernel, kernels.PiecewisePolynomialKernel}
_STATIONARY = _UNCENTRED | {
    kernels.ScaleKernel, kernels.AdditiveKernel, kernels.ProductKernel, kernels.ConstantKernel,
    kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel, kernels.SpectralMixtureKernel,
}  # fmt: skip


class SupportPrior:
    """With L Lᵀ = k(S, S), the features L⁻¹ k(S, x) have weights that are N(0, I) a priori.

    Points are (paths, n, d). Results are (fields, paths, n, ...), with one field where all share their module.
    """

    def __init__(self, kernel: Any, mean: Any, support: Tensor) -> None:
        self.kernel, self._mean, self.support = kernel, mean, support
        self._origin = _origin(kernel, support)
        self.support_covariance = covariance = self._matrix(support, support)
        eye = torch.eye(len(support), dtype=support.dtype, device=support.device)
        with torch.no_grad():
            scale = covariance.diagonal(dim1=-2, dim2=-1).mean(-1)
            least = torch.linalg.eigvalsh(covariance)[:, 0] if covariance.isfinite().all() else scale * torch.nan
            if not (least > -1e-6 * scale).all():
                raise ValueError("The kernel is not positive definite on the support set.")
            jitter = (_LEAST_EIGENVALUE * scale - least).clamp_min(0)
        self._root = torch.linalg.cholesky(covariance + jitter[:, None, None] * eye)

    def mean(self, points: Tensor) -> Tensor:
        return mean_values(self._mean, points.flatten(0, 1)).T.unflatten(1, points.shape[:2])

    def features(self, points: Tensor) -> Tensor:
        cross = self._matrix(self.support, points.flatten(0, 1))
        return torch.linalg.solve_triangular(self._root, cross, upper=False).mT.unflatten(1, points.shape[:2])

    def variance(self, points: Tensor) -> Tensor:
        flat = points.flatten(0, 1)
        if not len(flat):
            return points.new_zeros(1, *points.shape[:2])
        return self.kernel(flat, diag=True).reshape(-1, *points.shape[:2])

    def covariance(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Within each path. `columns` may have one path, which then serves for all."""
        paths, count, dims = rows.shape
        if not count or not columns.shape[1]:
            return rows.new_zeros(1, paths, count, columns.shape[1])
        if len(columns) < paths:
            return self._matrix(rows.flatten(0, 1), columns[0]).unflatten(1, (paths, count))
        if columns.shape[1] == 1 < count:
            return self.covariance(columns, rows).mT
        # Row by row: GPyTorch expands squared distances about the rows' mean, so an outlier would spoil the others.
        own = columns[:, None].expand(-1, count, -1, -1).flatten(0, 1)
        found = self._matrix(rows.reshape(-1, 1, dims), own)
        return found[:, :, 0].transpose(0, 1).unflatten(1, (paths, count))

    def _matrix(self, rows: Tensor, columns: Tensor) -> Tensor:
        if self._origin is not None:
            rows, columns = rows - self._origin, columns - self._origin
        return kernel_matrix(self.kernel, rows, columns)


def _origin(kernel: Any, points: Tensor) -> Tensor | None:
    """What to subtract from the kernel's inputs, if that is needed and changes only the rounding."""
    kinds = {type(part) for part in kernel.modules() if isinstance(part, kernels.Kernel)}
    return points[0] if kinds & _UNCENTRED and kinds <= _STATIONARY else None


def kernel_matrix(kernel: Any, rows: Tensor, columns: Tensor) -> Tensor:
    """(..., n, d) and (..., m, d) -> (..., fields, n, m)."""
    if not rows.numel() or not columns.numel():
        return rows.new_zeros(*rows.shape[:-2], 1, rows.shape[-2], columns.shape[-2])
    with gpytorch.settings.lazily_evaluate_kernels(False):
        if kernel.batch_shape:
            return kernel(rows.unsqueeze(-3), columns.unsqueeze(-3)).to_dense()
        return kernel(rows, columns).to_dense().unsqueeze(-3)


def check_scalar(kernel: Any, points: Tensor) -> None:
    if (count := kernel.num_outputs_per_input(points, points)) != 1:
        raise ValueError(
            f"This {type(kernel).__name__} ties {count} outputs together, but the fields of an OnlinePITC are "
            "independent. Use a scalar kernel, with a batch_shape if each field has its own hyperparameters."
        )


@torch.no_grad()
def greedy_support(kernel: Any, candidates: Tensor, size: int) -> Tensor:
    """Each point in turn is the one that explains the most of the variance left at all candidates, in all fields."""
    if len(candidates) > _MOST_CANDIDATES:
        order = torch.randperm(len(candidates), generator=torch.Generator().manual_seed(0), device="cpu")
        candidates = candidates[order[:_MOST_CANDIDATES].to(candidates.device)]
    centred = candidates if (origin := _origin(kernel, candidates)) is None else candidates - origin
    left = kernel_matrix(kernel, centred, centred)
    left = left / left.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    if not left.isfinite().all():
        raise ValueError("The kernel is zero or not finite at the candidates.")
    chosen: list[int] = []
    while len(chosen) < size:
        variances = left.diagonal(dim1=1, dim2=2)
        useful = variances > 100 * _LEAST_EIGENVALUE
        if not useful.any():
            break
        inverses = torch.where(useful, 1 / variances, 0)
        chosen.append(best := int((torch.linalg.vector_norm(left, dim=2).square() * inverses).sum(0).argmax()))
        column = left[:, best, :, None] * inverses[:, best, None, None].sqrt()
        left.baddbmm_(column, column.mT, alpha=-1)
    return candidates[chosen]
