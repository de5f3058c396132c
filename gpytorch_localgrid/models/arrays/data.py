"""Check the modules and the readings of a dense noisy-input GP."""

from typing import Any

import torch
from torch import Tensor

from ...likelihoods.noisy_input import NoisyInputLikelihood
from ..hyperparameters import check_modules
from ..inputs import LARGEST, as_tensor, name_rows


def check_array_modules(kernel: Any, likelihood: Any, mean: Any) -> None:
    if not isinstance(likelihood, NoisyInputLikelihood):
        raise TypeError(f"likelihood must be a NoisyInputLikelihood, not {type(likelihood).__name__}.")
    check_modules(kernel, likelihood, mean, active_dims=True, pose_errors=True)
    if kernel.batch_shape or likelihood.noise.numel() > 1:
        raise ValueError("A NoisyInputGP takes no batch_shape. For a vector field, use a kernel with several outputs.")


def read_array(x: Any, y: Any, centres: Any, kernel: Any, dims: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """Copies of x as (poses, sensors, d), y as (poses, sensors, outputs) and the centres, all in x's dtype."""
    x, y = as_tensor(x, "x").detach(), as_tensor(y, "y").detach()
    given = tuple(x.shape)
    x = x[:, None, None] if x.dim() == 1 else x[:, None] if x.dim() == 2 else x
    if x.dim() != 3 or x.shape[2] != dims:
        raise ValueError(
            f"input_covar has {dims} dimensions, so x must have shape (poses, sensors, {dims}), or (n, {dims}) for a "
            f"single sensor, not {given}."
        )
    poses, sensors, _ = x.shape
    outputs = kernel.num_outputs_per_input(x.flatten(0, 1), x.flatten(0, 1))
    last = (outputs,) if outputs > 1 else ()
    if y.shape not in ((poses, sensors, *last), (poses * sensors, *last)):
        raise ValueError(
            f"For x of shape {given} and a kernel with {outputs} output{'s' * (outputs > 1)}, y must have shape "
            f"{(poses, sensors, *last)} or {(poses * sensors, *last)}, not {tuple(y.shape)}."
        )
    y = y.reshape(poses, sensors, outputs)
    if centres is not None and (centres := as_tensor(centres, "centres").detach()).shape != (poses, dims):
        raise ValueError(f"centres must have shape ({poses}, {dims}), not {tuple(centres.shape)}.")
    return _finite(x, "x", x), _finite(y, "y", x), None if centres is None else _finite(centres, "centres", x)


def _finite(values: Tensor, name: str, like: Tensor) -> Tensor:
    if (bad := ~(values.abs() < LARGEST).flatten(1).all(1)).any():
        raise ValueError(f"{name} is NaN, infinite or beyond {LARGEST:g} in {name_rows(bad)}. Remove those poses.")
    with torch.inference_mode(False):
        return values.to(like, copy=True)
