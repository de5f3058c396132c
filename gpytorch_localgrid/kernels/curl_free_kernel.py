"""The covariance of a field that is the gradient of a potential with an RBF prior."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from ..models.curl_free import gradient_blocks, point_by_point


class CurlFreeKernel(Kernel):
    """A dense kernel with one output per input dimension, point after point, as a MultitaskMultivariateNormal has them.

    The lengthscale is the potential's, and so is the outputscale of a ScaleKernel around it: a component of the field
    has the variance outputscale / lengthscale². It takes the arguments of any GPyTorch kernel, such as
    ``ard_num_dims``, ``batch_shape`` and ``lengthscale_prior``.

    Example:
        >>> import torch
        >>> tuple(CurlFreeKernel()(torch.zeros(5, 3)).shape)
        (15, 15)
    """

    has_lengthscale = True

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """d: one component of the field for each input dimension."""
        return x1.shape[-1] if self.active_dims is None else len(self.active_dims)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The (..., n d, m d) covariance between (..., n, d) and (..., m, d) points, or with `diag` its diagonal."""
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("A CurlFreeKernel takes no last_dim_is_batch.")
        x1, x2 = (x if x.is_floating_point() else x.to(self.dtype) for x in (x1, x2))
        curvature = self.lengthscale.to(x1).pow(-2).expand(*self.lengthscale.shape[:-1], x1.shape[-1])
        if diag:
            return gradient_blocks(x1 - x2, curvature).diagonal(dim1=-2, dim2=-1).flatten(-2)
        return point_by_point(gradient_blocks(x1[..., :, None, :] - x2[..., None, :, :], curvature[..., None, :]))
