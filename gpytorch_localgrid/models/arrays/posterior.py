"""Predictions from a solved `ArraySystem`."""

from collections.abc import Callable
from copy import deepcopy
from functools import cache
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..._precision import without_autocast
from ...operators.lazy_covariance import LazyCovariance
from .system import ArraySystem, mean_rows

# Entries of the covariance between data and queries that are held at once.
_CHUNK = 2**22


class ArrayPosterior:
    """Equation 13. It has its own copies of the modules, so a prediction stays whole if they change later."""

    def __init__(self, system: ArraySystem, points: Tensor, kernel: Any, mean: Any) -> None:
        self.kernel, self.mean = (deepcopy(module).requires_grad_(False).eval() for module in (kernel, mean))
        self.points, self.outputs = points, system.shape[2]
        self.root, self.weights, self.jacobians = system.root, system.weights, system.jacobians

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """At (..., n, d) points."""
        rows = max(1, _CHUNK // (len(self.root) * self.outputs))
        with without_autocast(x.device):
            parts = [self._marginals(part) for part in x.flatten(0, -2).split(rows)]
        shape = (*x.shape[:-1], self.outputs)
        mean, variance = (torch.cat(part).view(shape) for part in zip(*parts, strict=True))
        variance, x = variance.flatten(-2), x.clone()
        return field_normal(mean, LazyCovariance(variance, source=_Deferred(variance, lambda: self._covariance(x))))

    def _marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if len(x) == 0:
            return x.new_zeros(0), x.new_zeros(0)
        cross = self._cross(x)
        mean = mean_rows(self.mean, x, self.outputs).flatten() + self.weights @ cross
        explained = torch.linalg.solve_triangular(self.root, cross, upper=False).square().sum(0)
        return mean, (self.kernel(x, diag=True) - explained).to(x)

    def _covariance(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            white = torch.linalg.solve_triangular(self.root, self._cross(x), upper=False)
            return self.kernel(x).to_dense().to(x) - white.mT @ white

    def _cross(self, x: Tensor) -> Tensor:
        """With a spare row where need be: GPyTorch takes equal arguments for one tensor, which spoils gradients."""
        points = torch.cat([self.points, self.points[:1]]) if x.shape[-2] == len(self.points) else self.points
        return self.kernel(points.expand(*x.shape[:-2], -1, -1), x).to_dense()[..., : len(self.root), :].to(x)


def field_normal(mean: Tensor, covariance: Any) -> MultivariateNormal:
    """From a mean of shape (..., n, outputs)."""
    if mean.shape[-1] == 1:
        return MultivariateNormal(mean[..., 0], covariance)
    return MultitaskMultivariateNormal(mean, covariance)


class _Deferred:
    """A `CovarianceSource`."""

    def __init__(self, variance: Tensor, compute: Callable[[], Tensor]) -> None:
        self._variance, self._compute = variance, cache(compute)

    def diagonal(self) -> Tensor:
        return self._variance

    def dense(self) -> Tensor:
        return self._compute()

    def subset(self, index: tuple[Any, ...]) -> "_Deferred":
        return _Deferred(self._variance[index], lambda: self.dense()[(*index, index[-1])])
