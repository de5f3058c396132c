"""The sum of exact marginal likelihoods over patches, as a function of a map's free hyperparameters."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import scipy.optimize
import torch
from gpytorch.constraints import Positive
from torch import Tensor, nn

from .hyperparameters import (
    assign,
    float64_copy,
    mean_values,
    measurement_noise,
    natural_values,
    parameters_with_constraints,
)
from .inputs import Batch


class Free(NamedTuple):
    """A parameter to learn. It is searched by its logarithm if `positive`, and otherwise as it is."""

    path: str
    owner: nn.Module
    name: str
    positive: bool
    low: Tensor  # the user's constraint
    high: Tensor

    @property
    def raw(self) -> Tensor:
        return getattr(self.owner, self.name)

    @property
    def role(self) -> str:
        name = self.name.removeprefix("raw_")
        return {"task_noises": "noise", "bias": "constant"}.get(name, name)

    @property
    def value(self) -> Tensor:
        return self.raw.detach().exp() if self.positive else self.raw.detach().clone()

    def shaped(self, values: Any) -> Tensor:
        """Per-axis or per-output values in this parameter's shape; their mean where it is shared."""
        values = torch.as_tensor(values, dtype=torch.float64, device=self.raw.device)
        if self.role == "lengthscale" and values.numel() == self.raw.shape[-1]:
            return values.expand(self.raw.shape)
        if self.role != "lengthscale" and values.numel() == self.raw.numel():
            return values.reshape(self.raw.shape)
        return values.mean().expand(self.raw.shape)

    def set(self, value: Tensor) -> None:
        value = value.clamp(self.low, self.high)
        self.raw.data.copy_(value.log() if self.positive else value)


def has_default_noise_floor(constraint: Any) -> bool:
    """GPyTorch keeps noise above 1e-4 to guard its own solvers. For small units that is far above the real noise."""
    return (
        type(constraint) is gpytorch.constraints.GreaterThan and abs(float(constraint.lower_bound.max()) - 1e-4) < 1e-10
    )


class PatchLikelihood:
    """Works on float64 copies of the modules, which `write_back` copies to the originals."""

    def __init__(self, kernel: nn.Module, likelihood: nn.Module, mean: nn.Module, data: Batch) -> None:
        self._originals = nn.ModuleDict({"kernel": kernel, "likelihood": likelihood, "mean": mean})
        self.modules, self.data = float64_copy(self._originals), data
        self.free: list[Free] = []
        self.fixed: list[Free] = []  # learned by other means than the search
        values = natural_values(self.modules)
        unused = data.noise is not None and not isinstance(
            likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood
        )
        for path, owner, name, constraint in parameters_with_constraints(self.modules):
            raw = getattr(owner, name)
            if not raw.requires_grad or (unused and path.startswith("likelihood")):
                continue
            low, high = raw.new_tensor(-math.inf), raw.new_tensor(math.inf)
            if constraint is not None:
                low, high = constraint.lower_bound.to(raw), constraint.upper_bound.to(raw)
                low = 0 * low if has_default_noise_floor(constraint) else low
                positive = Positive(transform=torch.exp, inv_transform=torch.log)
                owner.add_module(f"{name}_constraint", positive if (low >= 0).all() else Positive(transform=None))
            self.free.append(Free(path, owner, name, bool((low >= 0).all()), low, high))
            self.free[-1].set(values[path])

    def with_role(self, role: str) -> list[Free]:
        return [free for free in self.free if free.role == role]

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
        units, lows, highs = [], [], []
        for free in self.free:
            low, high = (
                free.shaped(limit).clamp(free.low, free.high) for limit in limits.get(free.role, (-math.inf, math.inf))
            )
            units.append(free.shaped(spread if free.role == "constant" and not free.positive else 1.0))
            lows.append(low.log() if free.positive else low)
            highs.append(high.log() if free.positive else high)
        unit = _flat(units)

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
            return value, unit * _flat([0 * free.raw if free.raw.grad is None else free.raw.grad for free in self.free])

        bounds = scipy.optimize.Bounds(_flat(lows) / unit, _flat(highs) / unit)
        start = np.clip(_flat([free.raw for free in self.free]) / unit, bounds.lb, bounds.ub)
        options = {"maxfun": 50, "ftol": 1e-7, "gtol": 3e-4}
        place(scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)

    def write_back(self) -> None:
        learned = {free.path: free for free in self.free + self.fixed}
        for path, owner, name, constraint in parameters_with_constraints(self._originals):
            if free := learned.get(path):
                # A value on its bound has no finite raw form.
                margin = 1e-6 * free.value.abs()
                value = free.value.clamp(free.low + margin, free.high - margin)
                if has_default_noise_floor(constraint) and value.min() < 2e-4:
                    owner.add_module(f"{name}_constraint", Positive().to(getattr(owner, name)))
                assign(owner, name, value)

    def _terms(self, patches: list[np.ndarray]) -> Iterator[tuple[float, Tensor]]:
        """Each term's value, and an expression with its gradient that spares the way back through a Cholesky."""
        data, modules = self.data, self.modules
        for group in patches:
            for rows in torch.from_numpy(group).to(data.x.device).split(max(1, 4 // data.y.shape[1])):
                x, y = data.x[rows], data.y[rows]
                errors = (y - mean_values(modules["mean"], x.flatten(0, 1)).unflatten(0, rows.shape)).mT
                noise = measurement_noise(modules["likelihood"], None if data.noise is None else data.noise[rows])
                kernel = modules["kernel"]((x - x[:, :1])[:, None]).to_dense()
                with torch.no_grad():
                    diagonal = noise.expand(y.shape).mT + 1e-10 * kernel[..., :1, 0]
                    root, failed = torch.linalg.cholesky_ex(kernel + torch.diag_embed(diagonal))
                    if failed.any():
                        raise ValueError("The kernel is not positive definite on these data, so it cannot be fitted.")
                    weights = torch.cholesky_solve(errors[..., None], root)
                    value = float((weights[..., 0] * errors).sum() / 2 + root.diagonal(dim1=-2, dim2=-1).log().sum())
                if not torch.is_grad_enabled():
                    yield value, errors.new_zeros(())
                    continue
                slope = (torch.cholesky_inverse(root) - weights * weights.mT) / 2
                by_noise = (slope.diagonal(dim1=-2, dim2=-1) * noise.expand(y.shape).mT).sum()
                yield value, (slope * kernel).sum() + by_noise + (weights[..., 0] * errors).sum()
        for root_module in modules.values():
            for _, owner, prior, closure, _ in gpytorch.Module.named_priors(root_module):
                term = -prior.log_prob(closure(owner)).sum()
                yield term.item(), term


def _flat(tensors: list[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).cpu().numpy()
