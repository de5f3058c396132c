"""The sum of exact marginal likelihoods over patches, as a function of a map's free hyperparameters."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from ..hyperparameters import mean_values, measurement_noise
from .free_parameters import FreeModules, flat, raw_gradient, raw_values


class PatchLikelihood(FreeModules):
    def loss(self, patches: list[np.ndarray]) -> float:
        """Minus the log likelihood and log priors, per measurement. In grad mode this also fills the gradients."""
        count, total = sum(rows.size for rows in patches) * self.data.y.shape[1], 0.0
        for value, surrogate in self._terms(patches):
            total += value
            if surrogate.requires_grad:
                (surrogate / count).backward()
        return total / count

    def minimise(
        self,
        patches: list[np.ndarray],
        limits: dict[str, tuple[Any, Any]],
        spread: np.ndarray,
        on_step: Callable[[], object],
    ) -> None:
        """L-BFGS within the user's constraints and the `limits` for each role. `spread` is the scale of a constant."""
        ranges = [self.range_of(free, *limits.get(free.role, (-math.inf, math.inf))) for free in self.free]
        unit = flat(
            [free.shaped(spread if free.role == "constant" and not free.positive else 1.0) for free in self.free]
        )

        def place(vector: np.ndarray) -> None:
            for free, part in zip(
                self.free, torch.from_numpy(vector * unit).split([free.raw.numel() for free in self.free]), strict=True
            ):
                free.raw.data.copy_(part.reshape(free.raw.shape))

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            place(vector)
            self.modules.zero_grad()
            value = self.loss(patches)
            on_step()
            return value, unit * raw_gradient(self.free)

        bounds = scipy.optimize.Bounds(*(flat(list(ends)) / unit for ends in zip(*ranges, strict=True)))
        start = np.clip(raw_values(self.free) / unit, bounds.lb, bounds.ub)
        options = {"maxfun": 50, "ftol": 1e-7, "gtol": 3e-4}
        place(scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)

    def _terms(self, patches: list[np.ndarray]) -> Iterator[tuple[float, Tensor]]:
        data = self.data
        for group in patches:
            for rows in torch.from_numpy(group).to(data.x.device).split(max(1, 4 // data.y.shape[1])):
                noise = None if data.noise is None else data.noise[rows]
                noise = noise if self.sources is None and self.repeats is None else self.noise(rows)
                yield patch_term(self.modules, data.x[rows], data.y[rows], noise)
        for term in self.priors():
            yield term.item(), term


def named_modules(gp: Any) -> nn.ModuleDict:
    return nn.ModuleDict({"kernel": gp.covar_module, "likelihood": gp.likelihood, "mean": gp.mean_module})


def patch_term(modules: nn.ModuleDict, x: Tensor, y: Tensor, given: Tensor | None) -> tuple[float, Tensor]:
    """Minus the log likelihood of (patches, size, ...) data, less its constant.

    Returns the value, and an expression with its gradient that spares the way back through a Cholesky.
    """
    errors = (y - mean_values(modules["mean"], x.flatten(0, 1)).unflatten(0, x.shape[:2])).mT
    noise = measurement_noise(modules["likelihood"], given).expand(y.shape).mT
    kernel = modules["kernel"]((x - x[:, :1])[:, None]).to_dense()
    with torch.no_grad():
        covariance = kernel + torch.diag_embed(noise + 1e-10 * kernel[..., :1, 0])
    value, weights, slope = gaussian_term(covariance, errors)
    if slope is None:
        return value, errors.new_zeros(())
    by_noise = (slope.diagonal(dim1=-2, dim2=-1) * noise).sum()
    return value, (slope * kernel).sum() + by_noise + (weights * errors).sum()


def gaussian_term(covariance: Tensor, errors: Tensor) -> tuple[float, Tensor, Tensor | None]:
    """Minus the log density of (..., n) errors less its constant, and its slopes by them and by their covariance.

    The last is worked out only in grad mode. None of them holds a graph.
    """
    differentiate = torch.is_grad_enabled()
    with torch.no_grad():
        root = patch_root(covariance)
        weights = torch.cholesky_solve(errors[..., None], root)
        value = float((weights[..., 0] * errors).sum() / 2 + root.diagonal(dim1=-2, dim2=-1).log().sum())
        slope = (torch.cholesky_inverse(root) - weights * weights.mT) / 2 if differentiate else None
    return value, weights[..., 0], slope


def patch_root(covariance: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        raise ValueError("The kernel is not positive definite on these data, so it cannot be fitted.")
    return root
