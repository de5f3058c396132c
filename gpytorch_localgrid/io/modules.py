"""GPyTorch modules as JSON data, from a fixed list of classes, so that opening a map never runs its author's code.

Values are stored as the user thinks of them, not in GPyTorch's raw form. Priors and constraints are not stored.
"""

import math
from typing import Any

import torch
from gpytorch import constraints, kernels, likelihoods, means
from torch import nn

from ..likelihoods.noisy_input import NoisyInputLikelihood
from ..models import stored
from ..models.hyperparameters import assign, natural_values, parameters_with_constraints, show
from ..spde.matern import WhittleMaternKernel

# The attributes of a map that hold its modules, in the order of its constructor.
NAMES = ("covar_module", "likelihood", "mean_module")
_KERNEL = ("ard_num_dims", "batch_shape")
# The constructor arguments of each class that are also attributes of its instances.
_OPTIONS: dict[type, tuple[str, ...]] = {
    kernels.RBFKernel: _KERNEL,
    kernels.MaternKernel: ("nu", *_KERNEL),
    WhittleMaternKernel: ("nu", "rotated", *_KERNEL),
    kernels.RQKernel: _KERNEL,
    kernels.PiecewisePolynomialKernel: ("q", *_KERNEL),
    kernels.PeriodicKernel: _KERNEL,
    kernels.CosineKernel: ("batch_shape",),
    kernels.ScaleKernel: (),
    kernels.ProductKernel: (),
    kernels.AdditiveKernel: (),
    means.ZeroMean: ("batch_shape",),
    means.ConstantMean: ("batch_shape",),
    means.LinearMean: (),
    means.MultitaskMean: ("num_tasks",),
    likelihoods.GaussianLikelihood: (),
    likelihoods.MultitaskGaussianLikelihood: ("num_tasks", "has_global_noise", "has_task_noise"),
    likelihoods.FixedNoiseGaussianLikelihood: (),
    NoisyInputLikelihood: ("shared", "learn_input_covar"),
}
# The arguments that `_structure` works out.
_DERIVED = (
    "batch_shape", "active_dims", "input_size", "bias", "input_covar", "orientation_covar", "learn_additional_noise",
)  # fmt: skip
_PARTS = dict.fromkeys([kernels.ProductKernel, kernels.AdditiveKernel, means.MultitaskMean], range(1, 2**31))
_PARTS[kernels.ScaleKernel] = range(1, 2)
_BY_NAME = {kind.__name__: kind for kind in _OPTIONS}
_FREE_SIZE = 10_000  # that a module may claim without values to show for it, as a ZeroMean's batch


class UnknownPartError(LookupError):
    """A class or an option that a later release may have added."""


def describe(module: nn.Module) -> dict[str, Any]:
    """Only what `rebuild` takes, so that no file is written that would not open."""
    values = {name: value.tolist() for name, value in natural_values(module).items()}
    description = {**_structure(module), "values": values}
    try:
        rebuild(description)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"This {type(module).__name__} cannot be saved, since it would not open again: {error}"
        ) from None
    return description


def rebuild(description: dict[str, Any]) -> nn.Module:
    """A float64 module on the CPU. The constructors' random starting values leave the user's generator alone."""
    with torch.device("cpu"), torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        values = {path: torch.tensor(value, dtype=torch.float64) for path, value in description["values"].items()}
        module = _construct(description, max(_FREE_SIZE, sum(map(torch.numel, values.values())))).double()
        for path, owner, name, constraint in parameters_with_constraints(module):
            if constraint is not None:  # the default one for noise would forbid values below 1e-4
                owner.register_constraint(name, constraints.Positive().double())  # type: ignore[operator]
            _check_value(path, values[path], getattr(owner, name), positive=constraint is not None)
            assign(owner, name, values.pop(path))
    if values:
        raise ValueError(f"A {description['type']} as described has no {next(iter(values))}.")
    return module


def _check_value(path: str, value: torch.Tensor, parameter: torch.Tensor, positive: bool) -> None:
    if value.shape != parameter.shape:
        raise ValueError(f"The stored {path} has the shape {list(value.shape)}, not {list(parameter.shape)}.")
    least = -math.inf if not positive else 1e-150 if "length" in path else 0  # a variance may have underflowed
    if not ((value >= least) & (value.abs() < 1e150)).all():
        raise ValueError(f"The stored {path} must be finite{' and positive' * positive}, not {show(value)}.")


def _structure(module: Any) -> dict[str, Any]:
    kind = type(module)
    if kind not in _OPTIONS:
        raise TypeError(
            f"A map file cannot hold a {kind.__name__}, because it stores no code. It holds {', '.join(_BY_NAME)}. "
            "For others, save the map's state_dict() and load it into a model built the same way."
        )
    options, parts = {name: getattr(module, name) for name in _OPTIONS[kind]}, []
    if kind is kernels.ScaleKernel:
        options, parts = {"batch_shape": module.raw_outputscale.shape}, [module.base_kernel]
    elif kind in (kernels.ProductKernel, kernels.AdditiveKernel):
        parts = list(module.kernels)
    elif kind is means.MultitaskMean:
        parts = list(module.base_means)
    elif kind is means.LinearMean:
        *batch, size, _ = module.weights.shape
        options = {"input_size": size, "batch_shape": batch, "bias": module.bias is not None}
    elif kind is likelihoods.GaussianLikelihood:
        options = {"batch_shape": module.noise.shape[:-1]}
    elif kind is NoisyInputLikelihood:
        turns = module.orientation_covar
        options["input_covar"] = module.given_input_covar.tolist()
        options["orientation_covar"] = None if turns is None else turns.tolist()
        options["batch_shape"] = module.noise.shape[:-1]
    elif kind is likelihoods.FixedNoiseGaussianLikelihood:
        options = {"learn_additional_noise": module.second_noise_covar is not None}
    if getattr(module, "active_dims", None) is not None:
        options["active_dims"] = module.active_dims.tolist()
    return {"type": kind.__name__, "options": options, "parts": [_structure(part) for part in parts]}


def _construct(description: dict[str, Any], most: int) -> nn.Module:
    """No parameter may have more than `most` entries."""
    if description["type"] not in _BY_NAME:
        raise UnknownPartError(description["type"])
    kind, options = _BY_NAME[description["type"]], dict(description["options"])
    if unknown := options.keys() - {*_OPTIONS[kind], *_DERIVED}:
        raise UnknownPartError(f"{kind.__name__}'s {min(unknown)}")
    sizes = [options[name] for name in ("ard_num_dims", "num_tasks", "input_size") if options.get(name) is not None]
    sizes = [stored.whole(size, f"size of a {kind.__name__}", 1) for size in (*sizes, *options.get("batch_shape", ()))]
    stored.whole(math.prod(sizes), f"size of a {kind.__name__}", 1, most)
    if len(description["parts"]) not in _PARTS.get(kind, [0]):
        raise ValueError(f"A {kind.__name__} cannot have {len(description['parts'])} parts.")
    parts = [_construct(part, most) for part in description["parts"]]
    if kind is means.MultitaskMean and len(parts) != options["num_tasks"]:
        raise ValueError(f"A mean of {options['num_tasks']} tasks cannot have {len(parts)} parts.")
    if options.get("ard_num_dims") is None:  # a PeriodicKernel takes no None
        options.pop("ard_num_dims", None)
    if "batch_shape" in options:
        options["batch_shape"] = torch.Size(options["batch_shape"])
    if kind is likelihoods.FixedNoiseGaussianLikelihood:
        return kind(torch.zeros(0), **options)
    return kind(parts, **options) if kind is means.MultitaskMean else kind(*parts, **options)
