"""Whether the values lie on so steep a trend that a constant mean cannot serve.

An RBF field can follow such a trend only with a long lengthscale, and then takes all the detail for noise.
"""

import copy

import numpy as np
import torch
from gpytorch.means import ConstantMean, LinearMean
from torch import nn

from ..inputs import Batch

FEW_ROWS = 30  # fewer than this would fit a trend and a direction to chance
_STEEP = 3.0  # the spread of the values over that about their best plane, from which a second fit is worth trying
# The log likelihood per measurement by which that fit must be better. A kernel that follows both the trend and the
# detail loses far less, and one that takes the detail for noise loses the logarithm of their ratio.
LEAST_GAIN = 0.3


def may_be_steep(mean: nn.Module, data: Batch) -> bool:
    if type(mean) is not ConstantMean or not mean.raw_constant.requires_grad or len(data.x) < FEW_ROWS:
        return False
    x, y = (values[:: len(values) // 50_000 + 1].cpu().numpy() for values in (data.x, data.y))
    x, y = (x - x.mean(0)) / x.std(0).clip(1e-300), y - y.mean(0)
    rest = (y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).std(0)
    return bool((y.std(0) > _STEEP * rest).any() and (rest > 1e-9 * y.std(0)).all())


def with_linear_mean(modules: nn.ModuleDict, data: Batch) -> nn.ModuleDict:
    """Copies of the kernel and the likelihood, with a plane for each output."""
    dims, outputs = data.x.shape[1], data.y.shape[1]
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):  # a new LinearMean draws its weights
        mean = LinearMean(dims, torch.Size([outputs] if outputs > 1 else []))
    twin = copy.deepcopy(modules)
    twin["mean"] = mean.to(data.x)
    return twin
