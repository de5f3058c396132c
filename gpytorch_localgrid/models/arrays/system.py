"""The dense equations of a noisy-input GP: the slope of the mean sets the noise, which sets the mean."""

from typing import Any

import torch
from torch import Tensor

from ...likelihoods.array_normal import readings_root
from ...likelihoods.pose_errors import error_loadings
from ...solvers.fixed_point import Convergence, iterate
from ..hyperparameters import float64_copy

# GPyTorch treats a second argument equal to the first as that same tensor, and torch.cdist has no second derivative
# up to 25 rows. This many spare rows avoid both.
_SPARE_ROWS = 26


class ArraySystem:
    """Algorithm 1 of Edridge and Kok, for the modules' present values. It needs gradients to be enabled.

    The iteration runs on the loadings, the gradients times the root of the pose covariance. They have the unit of y
    along every axis, and leave out slopes along which there is no error.

    Args:
        x: (poses, sensors, d).
        y: (poses, sensors, outputs).
        arms: like x, from each array's centre.

    Attributes:
        loadings: the latest argument of `step`, to which `root`, `weights` and `jacobians` belong.
    """

    def __init__(self, x: Tensor, y: Tensor, arms: Tensor, kernel: Any, likelihood: Any, mean: Any) -> None:
        self.shape, self.arms, self.likelihood = y.shape, arms, likelihood
        points = x.flatten(0, 1)
        check_differentiable(kernel, points)
        self.prior_mean = mean_rows(mean, points, y.shape[2]).flatten()
        self.prior_covariance = kernel(points).to_dense().to(x)
        self.residuals, self.noise = y.flatten() - self.prior_mean, likelihood.noise.to(x)
        self._moving = points.clone().requires_grad_()
        padded = torch.cat([points, points[:1].expand(_SPARE_ROWS, -1)])
        self._cross = kernel(self._moving, padded).to_dense()[:, : y.numel()].to(x)
        self._trend = mean_rows(mean, self._moving, y.shape[2]).flatten()

    def solve(self, tolerance: float, max_iterations: int) -> Convergence:
        """Always from zero slopes, which is the plain GP, so that the answer does not depend on earlier ones."""
        flat = self.arms.new_zeros(*self.shape, self.arms.shape[-1])
        return iterate(self.step, self._load(flat, None).detach(), tolerance, max_iterations)[1]

    def step(self, loadings: Tensor) -> Tensor:
        """Equations 11 and 10."""
        with torch.no_grad():
            covariance = self.covariance(loadings)
            covariance.diagonal().add_(self.noise)
            self.loadings, self.root = loadings, readings_root(covariance)
            self.weights = self._solve(self.residuals)
        self.jacobians, values = self._slopes(self.weights, differentiable=False)
        return self._load(self.jacobians, values).detach()

    def covariance(self, loadings: Tensor) -> Tensor:
        """Of the field at the sensors' true positions: the prior's, plus one block per pose or per sensor."""
        groups = loadings.flatten(1, 2) if self.likelihood.shared else loadings.flatten(0, 1)
        count, size, _ = groups.shape
        covariance = self.prior_covariance.clone(memory_format=torch.contiguous_format)
        covariance.view(count, size, count, size).diagonal(dim1=0, dim2=2).add_((groups @ groups.mT).movedim(0, -1))
        return covariance

    def differentiable_loadings(self, tolerance: float, max_iterations: int) -> Tensor:
        """The solved loadings, with the derivative by the hyperparameters that the implicit function theorem gives."""
        loadings = self.loadings.clone().requires_grad_()
        # A Newton step from the solution has the solution's derivative, and needs no new factor.
        misfit = self.residuals - self.covariance(loadings) @ self.weights - self.noise * self.weights
        image = self._load(*self._slopes(self.weights + self._solve(misfit), differentiable=True))

        def through_iteration(gradient: Tensor) -> Tensor:
            def step(adjoint: Tensor) -> Tensor:
                return gradient + torch.autograd.grad(image, loadings, adjoint, retain_graph=True)[0]

            adjoint, convergence = iterate(step, gradient, tolerance, max_iterations)
            return adjoint if convergence.converged else gradient  # one step's derivative is better than a wild one

        solved = self.loadings + (image - image.detach())
        solved.register_hook(through_iteration)
        return solved

    def _solve(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.root, right[:, None], upper=False)
        return torch.linalg.solve_triangular(self.root.mT, half, upper=True)[:, 0]

    def _slopes(self, weights: Tensor, differentiable: bool) -> tuple[Tensor, Tensor]:
        """The Jacobians (poses, sensors, outputs, d) and values of the posterior mean at the sensors."""
        values = (self._trend + self._cross @ weights).view(self.shape)
        rows = [
            torch.autograd.grad(output.sum(), self._moving, retain_graph=True, create_graph=differentiable)[0]
            for output in values.unbind(-1)
        ]
        return torch.stack(rows, 1).view(*self.shape, -1), values

    def _load(self, jacobians: Tensor, values: Tensor | None) -> Tensor:
        vectors = values if self.shape[2] > 1 else None
        covariances = self.likelihood.input_covar, self.likelihood.orientation_covar
        return error_loadings(jacobians, self.arms, vectors, *covariances)


def mean_rows(mean: Any, points: Tensor, outputs: int) -> Tensor:
    """(..., n, d) -> (..., n, outputs)."""
    values = mean(points).to(points)
    if values.shape not in (points.shape[:-1], (*points.shape[:-1], outputs)):
        raise ValueError(
            f"mean_module must give one value per point, or one per point and output, but gave shape "
            f"{tuple(values.shape)} for points of shape {tuple(points.shape)}."
        )
    return values[..., None].expand(*values.shape, outputs) if values.dim() < points.dim() else values


def check_differentiable(kernel: Any, points: Tensor) -> None:
    """Refuse a kernel with a kink, where autograd would return a meaningless slope.

    Across a data point, the slope of a differentiable kernel changes less as the gap closes. At a kink it does not.
    """
    kernel, points = float64_copy(kernel).requires_grad_(False), points.double()
    extent = points.amax(0) - points.amin(0)
    extent = torch.where(extent > 0, extent, torch.ones_like(extent))
    gaps = points.new_tensor([[1e-6, -1e-6], [1e-7, -1e-7]])[..., None, None] * extent.diag()
    around = (points[0] + gaps).flatten(0, 2).requires_grad_()
    values = kernel(around, points[:1]).to_dense()
    if not values.requires_grad:
        raise ValueError(f"The kernel {type(kernel).__name__} gives no gradient by its inputs, which this model needs.")
    slopes = torch.autograd.grad(values.sum(), around)[0].view(gaps.shape).diagonal(dim1=-2, dim2=-1)
    wide, narrow = (slopes[:, 0] - slopes[:, 1]).abs() * extent
    if ((narrow > 0.5 * wide) & (narrow > 1e-5 * values.detach().abs().max())).any():
        raise ValueError(
            "The kernel has a kink at zero distance, as a Matern kernel with nu=0.5 does, so the posterior mean has no "
            "gradient at the data. Use a differentiable one, such as an RBFKernel or a MaternKernel with nu >= 1.5."
        )
