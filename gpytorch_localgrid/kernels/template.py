"""A batch of kernels as one structure and a tensor of parameters, so that an operator can carry and index them."""

import copy

import gpytorch
import torch
from gpytorch.kernels import Kernel, ProductKernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from ..models.conversion import drop_active_dims


class KernelTemplate:
    """The structure of a kernel under a scale. A parameter vector holds that scale, and then the raw parameters.

    Attributes:
        is_gaussian: whether it is an RBF kernel for every value of its parameters.
    """

    def __init__(self, kernel: Kernel, values: list[Tensor]) -> None:
        """`values` stand in for the kernel's parameters, and have no batch dimensions."""
        parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
        self.is_gaussian = all(type(part) in (RBFKernel, ScaleKernel, ProductKernel) for part in parts)
        memo = {id(old): nn.Parameter(new.detach()) for old, new in zip(kernel.parameters(), values, strict=True)}
        base = copy.deepcopy(kernel, memo)
        for part in base.modules():
            if isinstance(part, Kernel):
                part.batch_shape = torch.Size()
        drop_active_dims(base)
        with torch.device("cpu"):
            self._kernel = ScaleKernel(base, outputscale_constraint=gpytorch.constraints.Positive(transform=None))

    def kernel(self, parameters: Tensor) -> Kernel:
        """An unbatched float64 kernel, whose values are differentiable in this one parameter vector."""
        own = list(self._kernel.parameters())
        parts = parameters.double().split([old.numel() for old in own])
        memo = {id(old): new.reshape(old.shape) for old, new in zip(own, parts, strict=True)}
        for old in self._kernel.buffers():
            memo[id(old)] = old.to(parameters.device, torch.float64 if old.is_floating_point() else old.dtype)
        return copy.deepcopy(self._kernel, memo)


def take_apart(kernel: Kernel, like: Tensor) -> tuple[KernelTemplate, Tensor]:
    """The template, and the (*batch_shape, parameters) vectors, with a scale of one."""
    owners = {id(value): part for part in kernel.modules() for value in part.parameters(recurse=False)}
    batch, values = kernel.batch_shape, []
    for value in kernel.parameters():
        own = getattr(owners[id(value)], "batch_shape", ())
        values.append(value.expand((*batch, *value.shape[len(own) * (value.shape[: len(own)] == own) :])))
    vectors = torch.cat([like.new_ones(*batch, 1), *(value.reshape(*batch, -1) for value in values)], -1)
    first = (0,) * len(batch)
    template, origin = KernelTemplate(kernel, [value[first] for value in values]), like.new_zeros(1, like.shape[-1])
    if batch and template.kernel(vectors[first]).forward(origin.double(), origin.double()).dim() > 2:
        raise NotImplementedError(
            "The entries of the base kernel's batch may differ in their parameters only, but these also differ in "
            "a constraint's bounds or another buffer. Give them the same bounds, or use a model for each."
        )
    return template, vectors
