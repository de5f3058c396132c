"""The joint distribution of an array's readings, as a marginal likelihood needs it."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor


class ArrayNormal(MultivariateNormal):
    """Flat, pose after pose. `log_prob` is exact at any size, and also takes values of the `reading_shape`."""

    reading_shape: tuple[int, ...] | None = None

    def log_prob(self, value: Tensor) -> Tensor:
        if self.reading_shape and value.shape in (self.reading_shape, _without_one_sensor(self.reading_shape)):
            value = value.flatten()
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"The targets must have shape {self.reading_shape} or {tuple(self.event_shape)}, "
                f"not {tuple(value.shape)}."
            )
        errors = (value - self.loc).to(self.loc)
        return _LogDensity.apply(self.covariance_matrix, errors.reshape(-1, errors.shape[-1])).reshape(value.shape[:-1])


def _without_one_sensor(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (shape[0], *shape[2:]) if shape[1] == 1 else shape


def readings_root(covariance: Tensor) -> Tensor:
    """The Cholesky factor, without jitter, which would be noise that nobody asked for."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        cause = "the noise is too small beside the signal" if covariance.isfinite().all() else "it is not finite"
        advice = "Check the hyperparameters" + ("." if covariance.dtype == torch.float64 else ", or use float64.")
        raise torch.linalg.LinAlgError(f"The covariance of the readings cannot be factored: {cause}. {advice}")
    return root


class _LogDensity(torch.autograd.Function):
    """One inverse gives the gradient, for a fraction of the work of differentiating the factorisation."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, errors: Tensor) -> Tensor:
        root = readings_root(covariance)
        weights = torch.cholesky_solve(errors.T, root).T
        ctx.save_for_backward(root, weights)
        return -0.5 * ((errors * weights).sum(1) + len(root) * math.log(2 * math.pi)) - root.diagonal().log().sum()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        root, weights = ctx.saved_tensors
        scaled = gradient[:, None] * weights
        return (scaled.T @ weights - gradient.sum() * torch.cholesky_inverse(root)) / 2, -scaled
