"""A prior that keeps a field about round unless the data show that it is not.

Without it, two outliers among a few points are explained by a lengthscale that is a needle through both.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from ...spde.matern import rotation

# In 2-D a ratio r between the lengthscales costs this times log cosh log r in log likelihood: 0.9 for a ratio of 2,
# 6.5 for 10, and 16 for 100. That is much beside the evidence of 100 points, and little beside that of 1,000.
_WEIGHT = 4.0


def likely_aspect(x: np.ndarray, y: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """The axes may share a unit, or have nothing in common: take the metric in which neighbours' values agree best."""
    ones = np.ones(len(extent))
    if not extent.all() or extent.max() < 3 * extent.min():
        return ones
    y = y / y.std(0).clip(1e-300)

    def disagreement(scale: np.ndarray) -> float:
        return np.square(y[KDTree(x / scale).query(x / scale, min(8, len(x)))[1]] - y[:, None]).mean()

    return extent / extent.max() if disagreement(extent) < 0.8 * disagreement(ones) else ones


class ShapePrior(NamedTuple):
    aspect: np.ndarray  # the proportions of lengthscales that cost nothing
    weight: float

    @classmethod
    def of(cls, aspect: np.ndarray, y: Tensor) -> "ShapePrior":
        """For (n, outputs) values.

        A few large ones dominate a Gaussian likelihood, which then overstates its evidence about the covariance by
        about (kurtosis - 1) / 2. The prior is stronger by that factor.
        """
        squares = (y - y.mean(0)).square()
        kurtosis = (squares.square().mean(0) / squares.mean(0).square()).nan_to_num(3.0).max().item()
        return cls(aspect, _WEIGHT * max((kurtosis - 1) / 2, 1))

    def terms(self, kernels: Iterable[Any]) -> Iterator[Tensor]:
        """Minus the log prior of each kernel's shape, unless the user gave it a prior."""
        dims = len(self.aspect)
        for kernel in kernels:
            lengths = kernel.lengthscale
            if dims == 1 or lengths.shape[-1] != dims or hasattr(kernel, "lengthscale_prior"):
                continue
            units = lengths.new_tensor(self.aspect.tolist())
            axes = rotation(kernel.angle) * lengths if getattr(kernel, "rotated", False) else lengths.mT
            # The arithmetic and geometric means of the ellipse's squared axes agree only for a circle.
            arithmetic = (axes.square().sum(-1) / units.square()).mean(-1).log()
            geometric = 2 * (lengths[..., 0, :] / units).log().mean(-1)
            yield self.weight * dims / 2 * (arithmetic - geometric).sum()
