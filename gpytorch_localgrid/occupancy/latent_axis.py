"""One axis of the latent grid: its Toeplitz correlation matrix, and that matrix's inverse (eq. 18)."""

import torch
from torch import Tensor

from .separable import SeparableKernel

# The inverse fades away from its diagonal, so a stretch of this many kernel reaches has all its distinct entries.
_STRETCH, _LEAST_STRETCH = 64, 256
_LONGEST_REACH = 4096
# In cells. Nothing is left of a kernel there, and its powers do not overflow.
_FAR = 1e12
# The greatest condition number per axis, by the number of axes. Beyond their product, rounding in Gamma would
# outweigh the least eigenvalues of K.
_CONDITION = {1: 1e8, 2: 1e5, 3: 2e3}


class LatentAxis:
    """`count` nodes, `step` apart from `first` on. It is cheap until `factorise` is called.

    Attributes:
        width: the nodes that a point touches; a lower bound until `factorise`.
        length: in cells, where the correlation falls to that of an RBF kernel at one lengthscale.
        stretch: the side of the dense matrices that stand for the whole axis.
    """

    def __init__(
        self, kernel: SeparableKernel, axis: int, first: float, step: float, count: int, tolerance: float,
        device: torch.device,
    ) -> None:  # fmt: skip
        self._kernel, self._axis, self._tolerance = kernel, axis, tolerance
        self.first, self.step, self.count, self.device = first, step, count, device
        reach = _reach(self.correlation(self.places(min(count, _LONGEST_REACH))), tolerance)
        self.width, self.stretch = min(2 * reach, count), min(max(_STRETCH * reach, _LEAST_STRETCH), count)
        offsets = 1.02 ** (self.places(600) - 150)
        self.length = min(offsets[int((self.correlation(offsets) > 0.61).cumprod(0)[1:].sum())].item(), count)

    def factorise(self) -> None:
        """Where nodes are too close for float64 to tell apart, the diagonal gets the least nugget that does."""
        self.column = self.correlation(self.places(self.stretch))
        values, vectors = torch.linalg.eigh(self.prior(slice(0, self.stretch), slice(0, self.stretch)))
        nugget = (values[-1] / _CONDITION[self._kernel.dims] - values[0]).clamp_min(0)
        self.column[0] += nugget
        self._matrix = self.prior(slice(0, self.stretch), slice(0, self.stretch))
        self._inverse_root = (vectors * (values + nugget).rsqrt()) @ vectors.T
        self._inverse = self._inverse_root @ self._inverse_root
        # What is cut from k counts in the metric of the inverse.
        reach = _reach(self.column, self._tolerance / self._inverse.diagonal().max().sqrt().item())
        self.width = min(2 * reach, self.stretch)

    def places(self, count: int) -> Tensor:
        return torch.arange(count, dtype=torch.float64, device=self.device)

    def locate(self, x: Tensor) -> Tensor:
        """Coordinates in cells, with the nodes at whole numbers."""
        return ((x - self.first) / self.step).clamp(-_FAR, _FAR)

    def correlation(self, offsets: Tensor) -> Tensor:
        """At offsets in cells."""
        return self._kernel.factor(self._axis, offsets * self.step)

    def starts(self, at: Tensor) -> Tensor:
        """The first of the `width` nodes around each located point."""
        return (at.detach().floor().long() - (self.width // 2 - 1)).clamp(0, self.count - self.width)

    def towards(self, at: Tensor, starts: Tensor, size: int) -> Tensor:
        """(n, size) correlations of located points with the nodes from their starts on."""
        return self.correlation((at - starts)[:, None] - self.places(size))

    def explained(self, starts: Tensor, values: Tensor) -> Tensor:
        """k^T K^-1 k for the (n, width) entries of k."""
        starts = starts - (starts - (self.stretch - self.width) // 2).clamp(0, self.count - self.stretch)
        nodes = starts[:, None] + self.places(self.width).long()
        return torch.einsum("ni,nij,nj->n", values, self._inverse[nodes[:, :, None], nodes[:, None]], values)

    def pairs(self, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
        """The distance between each of some nodes and each of some others, and the lesser of the two."""
        one, other = (torch.arange(part.start, part.stop, device=self.device) for part in (rows, columns))
        return (one[:, None] - other).abs(), torch.minimum(one[:, None], other)

    def prior(self, rows: slice, columns: slice) -> Tensor:
        distances = self.pairs(rows, columns)[0]
        return self.column[distances.clamp_max(self.stretch - 1)] * (distances < self.stretch)

    def times_prior(self, values: Tensor) -> Tensor:
        return self._times(self._matrix, values)

    def times_inverse_root(self, values: Tensor) -> Tensor:
        return self._times(self._inverse_root, values)

    def _times(self, matrix: Tensor, values: Tensor) -> Tensor:
        """Along the last dimension. A long axis goes in overlapping stretches, of which the middle halves count."""
        if self.count == self.stretch:
            return values @ matrix
        parts, half = [], self.stretch // 2
        for first in range(0, self.count, half):
            start = min(max(first - half // 2, 0), self.count - self.stretch)
            parts.append(values[..., start : start + self.stretch] @ matrix[:, first - start : first - start + half])
        return torch.cat(parts, -1)

    def move(self, device: torch.device) -> None:
        self.device = device
        for name in ("column", "_matrix", "_inverse_root", "_inverse"):
            setattr(self, name, getattr(self, name).to(device))


def _reach(column: Tensor, least: float) -> int:
    """The offset from which on nothing exceeds `least`."""
    return int((column.abs() > least).nonzero().max()) + 1
