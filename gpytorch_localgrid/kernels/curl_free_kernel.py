"""The covariance of a field that is the gradient of a potential with an RBF prior."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


class CurlFreeKernel(Kernel):
    """A dense kernel with one output per input dimension, point after point, as a MultitaskMultivariateNormal has them.

    The lengthscale is the potential's, and so is the outputscale of a ScaleKernel around it: a component of the field
    has the variance outputscale / lengthscale².

    Example:
        >>> tuple(CurlFreeKernel()(torch.zeros(5, 3)).shape)
        (15, 15)
    """

    has_lengthscale = True

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return x1.shape[-1] if self.active_dims is None else len(self.active_dims)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("A CurlFreeKernel takes no last_dim_is_batch.")
        curvature = self.lengthscale.to(x1).pow(-2).expand(*self.lengthscale.shape[:-1], x1.shape[-1])
        if not diag:
            x1, x2, curvature = x1[..., :, None, :], x2[..., None, :, :], curvature[..., None, :]
        offsets = x1 - x2
        slopes = offsets * curvature
        potential = torch.exp(-0.5 * (offsets * slopes).sum(-1, keepdim=True))
        if diag:
            return (potential * (curvature - slopes.square())).flatten(-2)
        blocks = potential[..., None] * (curvature.diag_embed() - slopes[..., :, None] * slopes[..., None, :])
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)
