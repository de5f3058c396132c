"""What the lattice needs to know about a kernel, measured by evaluating it.

Measuring, where one might check types, treats any composition or subclass by what it computes:
a product of RBF kernels is recognised as an RBF kernel, and a sum with a linear one is refused.
"""

import copy
import math
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

_AT_ONE_LENGTH = math.exp(-0.5)
_NEGLIGIBLE = 1e-3
_MOST_LENGTHS = 30


class KernelProfile:
    """One output of a float64 kernel that nobody else changes.

    Attributes:
        variance: k(x, x).
        lengths: per axis, the distance at which the correlation first falls to exp(-1/2).
            For an RBF kernel these are its lengthscales.
        shape: correlations at fixed multiples of `lengths`, to compare kernels by.
        is_gaussian: whether it is an RBF kernel.
    """

    def __init__(self, kernel: gpytorch.kernels.Kernel, dims: int, output: int = 0) -> None:
        self.kernel, self.dims, self._output = kernel, dims, output
        self.name = _name(kernel)
        self.variance = float(self._sample(np.zeros((1, dims)))[0])
        if not 0 < self.variance < math.inf:
            raise self.refusal(f"its variance at the origin is {self.variance:g}, so it is not a stationary kernel")
        self.lengths = np.array([self._length(axis) for axis in np.eye(dims)])
        probes = 2.5 * np.sin(np.outer(np.arange(1, 25), [1.0, 1.7, 2.9][:dims]))
        self.shape = self.correlation(probes)
        for origin in (0.37, -11.3, 1009.7):
            moved = self._sample((probes + origin) * self.lengths, origin * self.lengths) / self.variance
            if not np.allclose(moved, self.shape, rtol=0, atol=1e-6):
                raise self.refusal("it is not stationary: its value depends on position, not only on distance")
        self.is_gaussian = np.allclose(self.shape, np.exp(-0.5 * np.square(probes).sum(1)), rtol=0, atol=1e-10)
        if not self.is_gaussian and self.distance_to(_NEGLIGIBLE) >= _MOST_LENGTHS:
            raise self.refusal(
                f"it decays too slowly: the correlation falls to 0.6 at a distance of {self.lengths[0]:.3g}, "
                f"but is still above {_NEGLIGIBLE} at {_MOST_LENGTHS} times that"
            )

    def changed(self, **attributes: Any) -> "KernelProfile":
        """Another RBF kernel's `dims`, `lengths` or `variance`, which is all that a Gaussian basis reads."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def covariance(self, offsets: Tensor, origin: Tensor | None = None) -> Tensor:
        """k(0, offset) for (..., d) offsets in the user's units; differentiable."""
        origin = offsets.new_zeros(1, self.dims) if origin is None else origin
        with gpytorch.settings.lazily_evaluate_kernels(False):
            values = self.kernel(origin, offsets.reshape(-1, self.dims)).to_dense()
        if values.shape[-2] != 1:
            raise self.refusal("it couples several outputs; give a kernel with a batch_shape, one entry per output")
        values = values.flatten(0, -2)
        return values[self._output % len(values)].reshape(offsets.shape[:-1])

    def correlation(self, offsets: np.ndarray) -> np.ndarray:
        """For (..., d) offsets in multiples of `lengths`."""
        return self._sample(offsets * self.lengths) / self.variance

    def distance_to(self, correlation: float) -> float:
        """The distance in `lengths` beyond which the kernel stays below this correlation."""
        distances = np.arange(0, 2 * _MOST_LENGTHS, 1 / 16)
        directions = np.vstack([np.eye(self.dims), np.full(self.dims, self.dims**-0.5)])
        above = np.abs(self.correlation(distances[:, None, None] * directions)).max(1) > correlation
        return float(distances[above].max() + 1 / 16)

    def _sample(self, offsets: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        device = next((tensor.device for tensor in self.kernel.parameters()), torch.device("cpu"))
        start = None if origin is None else torch.from_numpy(origin[None]).to(device)
        return self.covariance(torch.from_numpy(offsets).to(device), start).detach().cpu().numpy()

    def _length(self, axis: np.ndarray) -> float:
        distances = 2.0 ** np.arange(-80, 80, 1 / 8)
        for _ in range(3):
            correlation = self._sample(distances[:, None] * axis) / self.variance
            first = int(np.argmax(correlation < _AT_ONE_LENGTH))
            if first == 0:
                raise self.refusal("it does not decay with distance along every axis")
            pair = slice(first - 1, first + 1)
            ends, values = distances[pair], correlation[pair]
            distances = np.linspace(ends[0] * (1 - 1e-9), ends[1] * (1 + 1e-9), 256)
        # The exponent of an RBF kernel is linear in distance squared, so for it this is exact.
        return math.sqrt(np.interp(0.5, -np.log(np.maximum(values, 1e-300)), ends**2))

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.name} cannot be mapped on a local lattice: {reason}. Use a stationary kernel that decays, such as "
            "RBF, Matern, piecewise polynomial or their products, and put any trend in the mean module."
        )


def _name(kernel: gpytorch.kernels.Kernel) -> str:
    parts = getattr(kernel, "kernels", None) or ([kernel.base_kernel] if hasattr(kernel, "base_kernel") else [])
    return type(kernel).__name__ + (f"({', '.join(map(_name, parts))})" if parts else "")
