"""Read a map's modules and measurements out of an ExactGP, whatever its author has called them."""

import copy
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor, nn

from .kiss import without_grid


class Parts(NamedTuple):
    """The modules are copies."""

    kernel: nn.Module
    likelihood: nn.Module
    mean: nn.Module
    x: Tensor
    y: Tensor
    noise: Tensor | None


def without_wrappers(kernel: nn.Module) -> nn.Module:
    """For a `LocalGridGP`, which would lose a `GMRFKernel`'s nodes, period or mesh."""
    if gmrf_options(kernel):
        raise TypeError(
            "A GMRFKernel is mapped by lg.GMRF or lg.GMRF.from_exact_gp. For a LocalGridGP, pass its base_kernel."
        )
    return unwrapped(kernel)


def unwrapped(kernel: nn.Module) -> nn.Module:
    """A map has nodes already, so the library's kernels give way to their base kernels. Parameters are shared."""
    bases = {id(part): part.base_kernel for part in kernel.modules() if hasattr(part, "solves_directly")}
    return copy.deepcopy(kernel, {id(value): value for value in kernel.parameters()} | bases) if bases else kernel


def gmrf_options(kernel: Any) -> dict[str, Any]:
    """Those of the `GMRFKernel` in a kernel, if there is one."""
    parts: Any = kernel.modules() if isinstance(kernel, nn.Module) else ()
    found = [part._map_options() for part in parts if hasattr(part, "_map_options")]
    if len(found) > 1:
        raise ValueError("A map has one set of nodes, so it takes one GMRFKernel. Write GMRFKernel(k1 + k2).")
    return found[0] if found else {}


def drop_active_dims(kernel: Any) -> None:
    """For inputs whose columns have been selected already. A scale or a wrapper repeats its base kernel's choice."""
    kernel.active_dims = None
    if isinstance(kernel, gpytorch.kernels.ScaleKernel) or hasattr(kernel, "solves_directly"):
        drop_active_dims(kernel.base_kernel)


@torch.no_grad()
def take_parts(model: gpytorch.models.ExactGP, on_features: bool) -> Parts:
    if not isinstance(model, gpytorch.models.ExactGP) or model.train_inputs is None:
        raise TypeError(f"from_exact_gp takes an ExactGP with training data, not this {type(model).__name__}.")
    for name in ("input_transform", "outcome_transform"):
        if getattr(model, name, None) is not None:
            raise ValueError(
                f"A map would not apply this model's {name}. Build the model with {name}=None, "
                "or fit a map to the data in their own units with lg.fit."
            )
    if any(isinstance(part, gpytorch.kernels.InducingPointKernel) for part in model.modules()):
        raise ValueError("A map needs no inducing points. Build one from the InducingPointKernel's base_kernel.")
    if not model.train_targets.isfinite().all():
        raise ValueError("Some targets are NaN or infinite. Build a map, and update() it with skip_invalid=True.")
    prior = _prior(model)
    lazy = prior.lazy_covariance_matrix
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.dim() > 3 or len(prior.event_shape) > 1:
        raise ValueError(
            "The model's forward must return MultivariateNormal(mean, covar_module(x)), with at most one batch "
            "dimension, which becomes the map's outputs. Otherwise build a map and update() it."
        )
    x = lazy.x1 if lazy.x1.dim() == 2 else lazy.x1[0]
    if not (lazy.x1 == x).all():
        raise ValueError("The outputs of one map share their inputs, but this model's batch entries do not.")
    given = model.train_inputs[0]
    if not (on_features or (given.shape[-2:] == x.shape and (given == x).all())):
        raise ValueError(
            "The model changes or selects from its inputs before they reach the kernel, and a map would not. Pass "
            "on_features=True, and give the map only what the kernel would get."
        )
    likelihood, noise = _likelihood(model.likelihood)
    y = model.train_targets.expand(torch.broadcast_shapes(model.train_targets.shape, lazy.shape[:-1]))
    return Parts(_kernel(lazy.kernel, x), likelihood, _mean(model, x, prior.mean), x, y.t(), noise)


def _prior(model: gpytorch.models.ExactGP) -> gpytorch.distributions.MultivariateNormal:
    """As for a prediction. The modes are set directly, since ``eval()`` would drop the model's caches."""
    modes = {part: part.training for part in model.modules()}
    try:
        for part in modes:
            part.training = False
        with gpytorch.settings.lazily_evaluate_kernels(True):
            return model.forward(*model.train_inputs)
    finally:
        for part, mode in modes.items():
            part.training = mode


def _kernel(kernel: nn.Module, x: Tensor) -> nn.Module:
    grids = [part for part in kernel.modules() if isinstance(part, gpytorch.kernels.GridKernel)]
    kernel = copy.deepcopy(kernel, {id(part): without_grid(part, x) for part in grids})
    drop_active_dims(kernel)
    return kernel


def _likelihood(likelihood: nn.Module) -> tuple[nn.Module, Tensor | None]:
    if isinstance(likelihood, GaussianLikelihood):
        return copy.deepcopy(likelihood), None
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        noise = likelihood.noise_covar.noise
        return copy.deepcopy(likelihood, {id(noise): noise.new_zeros(0)}), noise.t()
    raise TypeError(f"A map takes a Gaussian or fixed-noise likelihood, not a {type(likelihood).__name__}.")


def _mean(model: nn.Module, x: Tensor, values: Tensor) -> nn.Module:
    """The mean module that gives these values at the kernel's inputs."""
    for mean in (
        *(part for part in model.modules() if isinstance(part, gpytorch.means.Mean)),
        gpytorch.means.ZeroMean(),
    ):
        try:
            if (mean(x) == values).all():
                return copy.deepcopy(mean)
        except RuntimeError:  # it is for inputs of another shape
            continue
    raise ValueError(
        "The model's prior mean is not one of its mean modules applied to the kernel's inputs. "
        "Build a map with that mean as its mean_module, and update() it."
    )
