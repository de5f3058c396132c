"""The RBF kernel that a KISS-GP model computes with, which need not be the one that it holds.

GPyTorch 1.15 interpolates on its grid with the axes in reverse order. Counted in grid steps, the first axis then has
the last one's lengthscale. Training adapts to that, so a map must have the lengthscales that are in effect.
"""

import copy
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import GridInterpolationKernel, RBFKernel
from torch import Tensor, nn

from .hyperparameters import assign, float64_copy

_ALIKE = 0.005  # between correlations; that is under 1% of a lengthscale


def without_grid(kernel: Any, x: Tensor) -> nn.Module:
    """A new RBF kernel in place of a `GridKernel` whose training inputs are x."""
    if type(kernel.base_kernel) is not RBFKernel:
        raise ValueError(
            "A GridInterpolationKernel applies its base kernel to each axis and multiplies, which is that kernel only "
            "for a plain RBFKernel. Swap in lg.LocalGridKernel and train again."
        )
    held = copy.deepcopy(kernel.base_kernel)
    if not isinstance(kernel, GridInterpolationKernel) or not 1 < kernel.num_dims == x.shape[1]:
        return held
    cache = getattr(kernel, "_cached_kernel_mat", None)  # it may have a gradient's history, which cannot be copied
    kernel = copy.deepcopy(kernel, {id(cache): None}).double().train()
    if kernel.grid_is_dynamic and not kernel.has_initialized_grid:
        kernel.forward(x.double(), x.double())
    kernel.grid_is_dynamic = False
    centre, nodes = _cross(kernel.grid)
    actual = kernel.forward(centre, nodes).to_dense()
    for candidate in (held, _reversed(kernel).to(held.raw_lengthscale.dtype)):
        if (float64_copy(candidate).forward(centre, nodes) - actual).abs().max() < _ALIKE:
            return candidate
    raise ValueError(
        "This GridInterpolationKernel does not compute an RBF kernel, as happens when the axes' grid sizes differ. "
        "Swap in lg.LocalGridKernel and train again."
    )


def _cross(grid: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The middle node, and the nodes on the lines through it. On nodes, interpolation is exact."""
    centre = torch.stack([axis[len(axis) // 2] for axis in grid])[None]
    lines = [centre.repeat(len(axis), 1) for axis in grid]
    for index, axis in enumerate(grid):
        lines[index][:, index] = axis
    return centre, torch.cat([line[2:-2] for line in lines])


def _reversed(kernel: Any) -> RBFKernel:
    steps = torch.stack([axis[1] - axis[0] for axis in kernel.grid])
    result = RBFKernel(len(steps), kernel.base_kernel.batch_shape, lengthscale_constraint=Positive()).to(steps)
    assign(result, "raw_lengthscale", (kernel.base_kernel.lengthscale / steps).flip(-1) * steps)
    return result
