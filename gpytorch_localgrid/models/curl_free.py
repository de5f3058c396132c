"""The covariance of the gradient of a potential with an RBF prior."""

import torch
from torch import Tensor


def gradient_blocks(offsets: Tensor, curvature: Tensor) -> Tensor:
    """(..., d, d) between points (..., d) apart, for a potential of variance 1. `curvature` is 1 / lengthscale²."""
    slopes = offsets * curvature
    potential = torch.exp(-0.5 * (offsets * slopes).sum(-1))[..., None, None]
    return potential * (curvature.diag_embed() - slopes[..., :, None] * slopes[..., None, :])


def point_by_point(blocks: Tensor) -> Tensor:
    """(..., n, m, d, d) -> (..., n d, m d)."""
    return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)
