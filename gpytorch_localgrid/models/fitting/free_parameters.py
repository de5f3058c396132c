"""The hyperparameters that `fit` may change: their bounds, and the way from the user's modules and back."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import MultitaskHomoskedasticNoise
from torch import Tensor, nn

from ..hyperparameters import assign, float64_copy, measurement_noise, natural_values, parameters_with_constraints
from ..inputs import Batch
from .anisotropy import ShapePrior
from .repeats import Repeats

LEAST_NOISE = 1e-6  # as a share of the signal's variance
ON_BOUND = 1e-3  # the distance from it, in the logarithm
LEAST_ALPHA = 2.0  # a rational quadratic kernel with less decays too slowly


class Free(NamedTuple):
    """A parameter to learn. It is searched by its logarithm if `positive`, and otherwise as it is."""

    path: str
    owner: nn.Module
    name: str
    positive: bool
    low: Tensor  # what the user's constraint and prior allow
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

    def shaped(self, values: Any, shared: Callable[[Tensor], Tensor] = torch.mean) -> Tensor:
        """Per-axis or per-output values in this parameter's shape. `shared` makes one of them, if it has only one."""
        values = torch.as_tensor(values, dtype=torch.float64, device=self.raw.device)
        if self.role == "lengthscale" and values.numel() == self.raw.shape[-1]:
            return values.expand(self.raw.shape)
        if self.role != "lengthscale" and values.numel() == self.raw.numel():
            return values.reshape(self.raw.shape)
        if self.path.startswith("sources"):
            return values.expand(self.raw.shape)
        return shared(values).expand(self.raw.shape)

    def searched_range(self, least: Any, most: Any) -> tuple[Tensor, Tensor]:
        """The ends for `raw`: these per-axis or per-output limits, within what the user allows."""
        ends = self.shaped(least, torch.min), self.shaped(most, torch.max)
        low, high = (end.clamp(self.low, self.high) for end in ends)
        return (low.log(), high.log()) if self.positive else (low, high)

    def set(self, value: Tensor) -> None:
        value = value.clamp(self.low, self.high)
        self.raw.data.copy_(value.log() if self.positive else value)


class FreeModules:
    """A float64 copy of `modules`, which are named kernel, likelihood and mean, with the data to fit them to.

    Args:
        sources: the number of each row's source, to learn a noise for each of those in place of the likelihood's.
        repeats: if the rows are means of repeated readings. The noise that is searched is then the part they share.

    Attributes:
        shape_prior: that on the proportions of the lengthscales, which a search sets.
        searched: by each parameter's path, the ends of the range that its `raw` was last searched in.
    """

    def __init__(
        self, modules: nn.ModuleDict, data: Batch, sources: Tensor | None = None, repeats: Repeats | None = None
    ) -> None:
        self.modules, self.data, self.sources, self.repeats = float64_copy(modules), data, sources, repeats
        self.mean_inputs = data.x  # where the mean is evaluated
        self.shape_prior: ShapePrior | None = None
        self.searched: dict[str, tuple[Tensor, Tensor]] = {}
        if sources is not None:
            shape = torch.Size([int(sources.max()) + 1])
            with torch.device("cpu"):
                noises = MultitaskHomoskedasticNoise(data.y.shape[1], None, Positive(), shape)
            self.modules["sources"] = noises.to(data.y)
        if sources is not None or not learns_noise(modules["likelihood"], data.noise):
            self.modules["likelihood"].requires_grad_(False)
        self.learned = free_parameters(self.modules)
        self.free = list(self.learned)  # those that are left to the search

    def with_role(self, role: str) -> list[Free]:
        return [free for free in self.free if free.role == role]

    def noise(self, rows: Tensor) -> Tensor:
        """Variances that broadcast against (rows, outputs)."""
        if self.sources is not None:
            noise = self.modules["sources"].noise[self.sources[rows]]  # type: ignore[index]
        else:
            given = None if self.data.noise is None else self.data.noise[rows]
            noise = measurement_noise(self.modules["likelihood"], given)
        if self.repeats is None:
            return noise
        scatter = self.repeats.scatter[0 if self.sources is None else self.sources[rows]]
        return noise + scatter / self.repeats.counts[rows][..., None]

    def priors(self) -> list[Tensor]:
        """Minus the log density of each prior: the user's, and that against extreme anisotropy."""
        terms = prior_terms(self.modules.values())
        if self.shape_prior:
            terms += self.shape_prior.terms([free.owner for free in self.with_role("lengthscale")])
        return terms

    def values(self) -> list[Tensor]:
        return [free.value for free in self.learned]

    def restore(self, values: list[Tensor]) -> None:
        for free, value in zip(self.learned, values, strict=True):
            free.set(value)

    def range_of(self, free: Free, least: Any, most: Any) -> tuple[Tensor, Tensor]:
        """`Free.searched_range`, which is also noted."""
        self.searched[free.path] = free.searched_range(least, most)
        return self.searched[free.path]

    def on_bound(self, free: Free, upper: bool) -> Tensor:
        """Which entries of a positive parameter are at that end of the range that was searched."""
        return (free.raw.detach() - self.searched[free.path][upper]) * (1 if upper else -1) > -ON_BOUND

    def add_scatter(self) -> None:
        """After the search: make the noise that of a single reading."""
        if self.repeats is not None:
            free = max(self.with_role("noise"), key=lambda free: free.raw.numel())
            free.set(free.value + free.shaped(self.repeats.scatter))


def prior_terms(modules: Iterable[nn.Module]) -> list[Tensor]:
    """Minus the log density of each prior."""
    return [
        -prior.log_prob(closure(owner)).sum()
        for module in modules
        for _, owner, prior, closure, _ in gpytorch.Module.named_priors(module)
    ]


def flat(tensors: list[Tensor]) -> np.ndarray:
    return np.concatenate([[], *(tensor.detach().flatten().cpu().numpy() for tensor in tensors)])


def raw_values(free: list[Free]) -> np.ndarray:
    """End to end, as they are searched."""
    return flat([each.raw for each in free])


def raw_gradient(free: list[Free]) -> np.ndarray:
    return flat([0 * each.raw if each.raw.grad is None else each.raw.grad for each in free])


def learns_noise(likelihood: nn.Module, given: Tensor | None) -> bool:
    """Noise that comes with the measurements replaces a likelihood's own, unless that is meant to be added to it."""
    return given is None or isinstance(likelihood, FixedNoiseGaussianLikelihood)


def free_parameters(modules: nn.Module) -> list[Free]:
    """Those that require gradients. Their constraints are replaced, so pass a float64 copy."""
    found, values = [], natural_values(modules)
    for path, owner, name, constraint in parameters_with_constraints(modules):
        raw = getattr(owner, name)
        if not raw.requires_grad:
            continue
        low, high = _bounds(raw, constraint)
        low = 0 * low if _is_default_noise_floor(name, constraint) else low
        positive = bool((low >= 0).all())
        if constraint is not None:
            by_logarithm = Positive(transform=torch.exp, inv_transform=torch.log)
            owner.add_module(f"{name}_constraint", by_logarithm if positive else Positive(transform=None))
        low, high = _within_prior(owner, name, low, high)
        found.append(Free(path, owner, name, positive, low, high))
        found[-1].set(values[path])
    return found


def as_they_are(modules: nn.Module) -> list[Free]:
    """Those that require gradients, with their constraints left in place: `raw` is in the user's own form."""
    found = []
    for path, owner, name, constraint in parameters_with_constraints(modules):
        raw = getattr(owner, name)
        if raw.requires_grad:
            found.append(Free(path, owner, name, False, *_within_prior(owner, name, *_bounds(raw, constraint))))
    return found


def _bounds(raw: Tensor, constraint: Any) -> tuple[Tensor, Tensor]:
    if constraint is None:
        return raw.new_tensor(-math.inf), raw.new_tensor(math.inf)
    return constraint.lower_bound.to(raw), constraint.upper_bound.to(raw)


def _within_prior(owner: nn.Module, name: str, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    support = getattr(getattr(owner, f"{name.removeprefix('raw_')}_prior", None), "support", None)
    low = low.maximum(torch.as_tensor(getattr(support, "lower_bound", -math.inf)).to(low))
    high = high.minimum(torch.as_tensor(getattr(support, "upper_bound", math.inf)).to(high))
    # A value on its bound has no finite raw form, and may have no prior density.
    return low + 1e-6 * low.abs().nan_to_num(posinf=0), high - 1e-6 * high.abs().nan_to_num(posinf=0)


def write_back(learned: list[Free], modules: nn.Module) -> None:
    """Copy the values to the modules that `free_parameters` was given a copy of."""
    values = {free.path: free.value for free in learned}
    for path, owner, name, constraint in parameters_with_constraints(modules):
        if path in values:
            if _is_default_noise_floor(name, constraint) and values[path].min() < 2e-4:
                owner.add_module(f"{name}_constraint", Positive().to(getattr(owner, name)))
            assign(owner, name, values[path])


def lift_noise_floor(modules: nn.Module) -> None:
    """Remove GPyTorch's default floor from under each noise that is learned, and keep its value."""
    values = natural_values(modules)
    for path, owner, name, constraint in parameters_with_constraints(modules):
        if getattr(owner, name).requires_grad and _is_default_noise_floor(name, constraint):
            owner.add_module(f"{name}_constraint", Positive().to(getattr(owner, name)))
            assign(owner, name, values[path])


def _is_default_noise_floor(name: str, constraint: Any) -> bool:
    """GPyTorch keeps noise above 1e-4 to guard its own solvers. For small units that is far above the real noise."""
    return (
        "noise" in name and type(constraint) is GreaterThan and abs(float(constraint.lower_bound.max()) - 1e-4) < 1e-10
    )
