"""A prior that keeps a field about round unless the data show that it is not.

Without it, two outliers among a few points are explained by a lengthscale that is a needle through both.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor, nn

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


def anisotropy_terms(kernels: Iterable[nn.Module], aspect: np.ndarray) -> Iterator[Tensor]:
    """Minus the log prior of each kernel's shape. It is zero where the lengthscales have the proportions `aspect`."""
    for kernel in kernels:
        lengths: Tensor = kernel.lengthscale  # type: ignore[assignment]
        if lengths.shape[-1] != len(aspect) or len(aspect) == 1 or hasattr(kernel, "lengthscale_prior"):
            continue
        units = lengths.new_tensor(aspect.tolist())
        # The squared reach of the ellipse of lengthscales along each axis, over the square of that axis's unit.
        reach = (rotation(kernel.angle) * lengths if getattr(kernel, "rotated", False) else lengths.mT).square()  # type: ignore[arg-type]
        arithmetic = (reach.sum(-1) / units.square()).mean(-1).log()
        geometric = 2 * (lengths[..., 0, :] / units).log().mean(-1)
        yield _WEIGHT * len(aspect) / 2 * (arithmetic - geometric).sum()
