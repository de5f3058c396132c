"""Read a map's GPyTorch modules, and notice when they change."""

import copy
from numbers import Real
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, MultitaskMean, ZeroMean
from torch import Tensor, nn

from ..likelihoods.noisy_input import NoisyInputLikelihood
from .inputs import name_rows
from .watch import OPTIONS, Watch

Module = TypeVar("Module", bound=nn.Module)
Modules = tuple[nn.Module, nn.Module, nn.Module]  # kernel, likelihood, mean
_AUXILIARY = (gpytorch.constraints.Interval, gpytorch.priors.Prior)  # submodules that are no part of the function


def float64_copy(module: Module) -> Module:
    with torch.inference_mode(False):
        return copy.deepcopy(module).double()


def parameters_with_constraints(root: nn.Module, *, repeats: bool = False) -> list[tuple[str, nn.Module, str, Any]]:
    """(path without "raw_", owner, attribute, constraint or None) for each parameter.

    With `repeats`, a module that is used in several places is listed under each.
    """
    return [
        (f"{path}.{name.removeprefix('raw_')}".lstrip("."), owner, name, owner._modules.get(f"{name}_constraint"))
        for path, owner in root.named_modules(remove_duplicate=not repeats)
        for name, _ in owner.named_parameters(recurse=False)
    ]


def natural_values(root: nn.Module) -> dict[str, Tensor]:
    """Each parameter as the user thinks of it: after its constraint, in float64."""
    values = {}
    for path, owner, name, constraint in parameters_with_constraints(root, repeats=True):
        raw = getattr(owner, name).detach().double()
        values[path] = raw if constraint is None else float64_copy(constraint).transform(raw)
    return values


def assign(owner: nn.Module, name: str, value: Tensor) -> None:
    """Set a raw parameter from its natural value, without the detour through float32 that GPyTorch's setters take."""
    constraint, parameter = owner._modules.get(f"{name}_constraint"), getattr(owner, name)
    value = value.to(parameter.device)
    parameter.data.copy_(value if constraint is None else float64_copy(constraint).inverse_transform(value))  # type: ignore[operator]


def differences(one: nn.Module, other: nn.Module, *, buffers: bool = False) -> list[str]:
    """What differs by more than float32 rounding: in their kind, their parameters, and if asked their buffers."""

    def structure(root: nn.Module) -> list[Any]:
        parts = [part for _, part in root.named_modules(remove_duplicate=False) if not isinstance(part, _AUXILIARY)]
        return [
            (type(part), _active_dims(part), *(getattr(part, option, None) for option in OPTIONS)) for part in parts
        ]

    before, after = (natural_values(root) | (_buffers(root) if buffers else {}) for root in (one, other))
    shapes = [{name: value.shape for name, value in values.items()} for values in (before, after)]
    if structure(one) != structure(other) or shapes[0] != shapes[1]:
        return [f"the kind of {type(one).__name__} ({_outline(one)} and {_outline(other)})"]
    return [
        f"{name} ({show_both(value, after[name])})"
        for name, value in before.items()
        if not torch.allclose(value.cpu(), after[name].cpu(), rtol=2e-6, atol=0)
    ]


def _buffers(root: nn.Module) -> dict[str, Tensor]:
    """Those that shape its output, such as a network's batch statistics."""
    return {
        f"{path}.{name}".lstrip("."): buffer.double()
        for path, owner in root.named_modules(remove_duplicate=False)
        if not isinstance(owner, _AUXILIARY)
        for name, buffer in owner.named_buffers(recurse=False)
    }


def _outline(module: nn.Module) -> str:
    """Its class, options, sizes and parts, as in ``ScaleKernel(MaternKernel(nu=1.5))``."""
    options = {option: getattr(module, option, None) for option in OPTIONS} | {"active_dims": _active_dims(module)}
    details = [f"{name}={value}" for name, value in options.items() if value is not None]
    sizes = {name.removeprefix("raw_"): value for name, value in module.named_parameters(recurse=False)}
    details += [f"{name} of shape {list(value.shape)}" for name, value in sizes.items() if value.numel() > 1]
    details += [_outline(part) for part in module.children() if not isinstance(part, _AUXILIARY)]
    return ", ".join(details) if isinstance(module, nn.ModuleList) else f"{type(module).__name__}({', '.join(details)})"


def _active_dims(module: nn.Module) -> list[int] | None:
    axes = getattr(module, "active_dims", None)
    return None if axes is None else axes.tolist()


def options_of(root: nn.Module) -> str:
    """What shapes a module besides its parameters, and so is missing from its `state_dict`."""
    parts = [part for _, part in root.named_modules(remove_duplicate=False)]
    options = [(name, getattr(part, name, None)) for part in parts for name in OPTIONS]
    return ", ".join(f"{name}={float(value):g}" for name, value in options if isinstance(value, Real))


def has_values(module: nn.Module, values: dict[str, Tensor]) -> bool:
    """Whether these are its `natural_values`, up to float32 rounding."""
    own = natural_values(module)
    return own.keys() == values.keys() and all(
        own[name].shape == value.shape and torch.allclose(own[name].cpu(), value.cpu(), rtol=2e-6, atol=0)
        for name, value in values.items()
    )


def show(values: Any) -> str:
    return ", ".join(
        f"{value:.7g}" for value in torch.as_tensor(values, dtype=torch.float64, device="cpu").flatten()[:6].tolist()
    )


def show_both(one: Tensor, other: Tensor) -> str:
    """Of one shape. Where `show` would not tell them apart, the entry that differs most is given in full."""
    if show(one) != show(other):
        return f"{show(one)} and {show(other)}"
    one, other = one.cpu().flatten(), other.cpu().flatten()
    place = int((one - other).abs().argmax())
    return f"{one[place].item()!r} and {other[place].item()!r} in entry {place}"


def check_modules(
    kernel: Any, likelihood: Any, mean: Any, *, active_dims: bool = False, pose_errors: bool = False
) -> None:
    """The flags say what the model can take."""
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise TypeError(f"covar_module must be a GPyTorch kernel, not {type(kernel).__name__}.")
    if not active_dims and any(_active_dims(part) is not None for part in kernel.modules()):
        raise ValueError("A map's kernel cannot have active_dims; select those columns of x yourself, and use ARD.")
    if not isinstance(mean, nn.Module) or isinstance(mean, gpytorch.likelihoods.Likelihood):
        raise TypeError(f"mean_module must be a GPyTorch mean, not {type(mean).__name__}.")
    if not isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood | MultitaskGaussianLikelihood):
        raise TypeError(
            "Measurements only add up under Gaussian noise, so likelihood must be a GaussianLikelihood, "
            f"FixedNoiseGaussianLikelihood or MultitaskGaussianLikelihood, not {type(likelihood).__name__}."
        )
    if isinstance(likelihood, NoisyInputLikelihood) and not pose_errors:
        raise TypeError(
            "This model would ignore the pose errors of a NoisyInputLikelihood. Use lg.NoisyInputMap, "
            "lg.MagneticFieldGP or lg.NoisyInputGP, or give it a GaussianLikelihood."
        )
    if getattr(likelihood, "rank", 0):
        raise ValueError("Noise that is correlated between outputs is not supported; give the likelihood rank=0.")


def declared_dims(kernel: nn.Module) -> int | None:
    """The number of input dimensions, if the kernel says."""
    return max(getattr(part, "ard_num_dims", None) or 0 for part in kernel.modules()) or None


def declared_outputs(*modules: nn.Module) -> int | None:
    """The number of outputs, if any module has parameters for each."""
    counts = set()
    for part in (part for module in modules for part in module.modules()):
        if isinstance(part, gpytorch.priors.Prior):
            continue
        shape = part.noise.shape[:-1] if isinstance(part, GaussianLikelihood) else getattr(part, "batch_shape", ())
        if len(shape) > 1:
            raise ValueError(f"A batch_shape gives one entry per output, so it has one dimension, not {tuple(shape)}.")
        counts |= {*shape, getattr(part, "num_tasks", 1)}
    counts -= {1}
    if len(counts) > 1:
        raise ValueError(f"The kernel, mean and likelihood disagree on the number of outputs: {sorted(counts)}.")
    return counts.pop() if counts else None


def noise_variances(likelihood: Any) -> Tensor | None:
    """The noise of a measurement that brings none, one per output or one for all; differentiable."""
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return None
    if isinstance(likelihood, MultitaskGaussianLikelihood):
        shared: Any = likelihood.noise if likelihood.has_global_noise else 0
        return (shared + likelihood.task_noises if likelihood.has_task_noise else shared).flatten()
    return likelihood.noise.flatten()


def measurement_noise(likelihood: Any, given: Tensor | None) -> Tensor:
    """Noise variances that broadcast against (n, outputs)."""
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        if given is None:
            raise ValueError(
                "A FixedNoiseGaussianLikelihood has no noise for new points; pass their variances as noise=."
            )
        return given if likelihood.second_noise_covar is None else given + likelihood.second_noise.flatten()
    return noise_variances(likelihood) if given is None else given  # type: ignore[return-value]


def mean_values(mean: Any, x: Tensor) -> Tensor:
    """(n, d) -> (n, outputs), or (n, 1) if the outputs share it."""
    values = mean(x)
    if values.dim() == 1:
        return values[:, None]
    batched = getattr(mean, "batch_shape", None) or isinstance(mean, LinearMean)
    return values.T if batched else values


def about_mean(mean: Any, x: Tensor, y: Tensor) -> Tensor:
    """(n, outputs) measurements less the prior mean, which must be finite at them."""
    errors = y - mean_values(mean, x)
    if not errors.isfinite().all():
        raise ValueError(
            f"The prior mean is not finite in {name_rows(~errors.isfinite().all(1))}. Nothing was changed."
        )
    return errors


def _is_constant(mean: nn.Module) -> bool:
    return (
        all(map(_is_constant, mean.base_means))
        if isinstance(mean, MultitaskMean)
        else type(mean) in (ZeroMean, ConstantMean)
    )


class Hyperparameters:
    """Private float64 copies of the modules as they were when the first data arrived.

    Attributes:
        constants: the prior mean of each output, or None if it depends on position.
        noise: the likelihood's variance for each output, or None if every measurement brings its own.
    """

    def __init__(self, kernel: nn.Module, likelihood: nn.Module, mean: nn.Module, outputs: int) -> None:
        self._watch: Watch | None = Watch(kernel, likelihood, mean)
        self.kernel, self.likelihood, self.mean = (
            float64_copy(module).requires_grad_(False).eval() for module in (kernel, likelihood, mean)
        )
        noise = noise_variances(self.likelihood)
        self.noise: list[float] | None = None if noise is None else noise.expand(outputs).tolist()
        if self.noise and not all(0 < value < torch.inf for value in self.noise):
            raise ValueError(f"The likelihood's noise must be positive and finite, not {show(self.noise)}.")
        self.constants: list[float] | None = None
        if _is_constant(self.mean):
            device = next((tensor.device for tensor in self.mean.parameters()), "cpu")
            origin = torch.zeros(1, 1, dtype=torch.float64, device=device)
            self.constants = mean_values(self.mean, origin)[0].expand(outputs).tolist()
            if not torch.tensor(self.constants, device="cpu").isfinite().all():
                raise ValueError(f"The prior mean must be finite, not {show(self.constants)}.")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_watch": None}

    def check_unchanged(self, kernel: nn.Module, likelihood: nn.Module, mean: nn.Module) -> None:
        if self._watch and self._watch.unchanged(kernel, likelihood, mean):
            return
        pairs = ((self.kernel, kernel), (self.likelihood, likelihood), (self.mean, mean))
        if changes := [change for pair in pairs for change in differences(*pair, buffers=True)]:
            raise RuntimeError(
                f"Hyperparameters changed after the map took data: {'; '.join(changes)}. The map keeps no measurements "
                "to recompute from. Restore the old values, or call reset() and update() it with the data again."
            )
        self._watch = Watch(kernel, likelihood, mean)

    def mean_differences(self, other: "Hyperparameters") -> list[str]:
        changes = differences(self.mean, other.mean, buffers=True)
        return [f"the mean's {change.removeprefix('the ')}" for change in changes]

    def move(self, device: torch.device) -> None:
        with torch.inference_mode(False):
            for module in (self.kernel, self.likelihood, self.mean):
                module.to(device)
