"""Which entries of a symmetric matrix are held, and what a factor of such a matrix can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

Pairs = tuple[np.ndarray, np.ndarray]


class Pattern:
    """Each unordered pair of unknowns once. A matrix is then a vector of values, one per pair.

    Args:
        pairs: rows and columns, in either order and with repeats. They must include the diagonal.
    """

    def __init__(self, size: int, pairs: Iterable[Pairs], device: torch.device) -> None:
        keys = np.concatenate([np.minimum(*pair, dtype=np.int64) * size + np.maximum(*pair) for pair in pairs])
        keys.sort()
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self.size, self.device = size, device
        self.columns, self.rows = (part.astype(np.int32) for part in np.divmod(keys, size))
        self._keys = self.tensor(keys)

    def __len__(self) -> int:
        return len(self.rows)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def find(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The places of these entries among the values. One that is not held gets some valid place."""
        keys = rows.minimum(columns).long() * self.size + rows.maximum(columns)
        return torch.searchsorted(self._keys, keys).clamp_(max=len(self) - 1)

    def multiplicity(self) -> Tensor:
        """How often each value stands in the whole matrix."""
        return self.tensor(2.0 - (self.rows == self.columns))

    def product(self, values: Tensor, vector: Tensor) -> Tensor:
        """A v, for one vector. It is differentiable."""
        rows, columns = self.tensor(self.rows), self.tensor(self.columns)
        below = torch.zeros_like(vector).index_add(0, rows, values * vector.index_select(0, columns))
        return below.index_add(0, columns, values * (rows != columns) * vector.index_select(0, rows))


class Factor(ABC):
    """A = L L^T, in some order of the unknowns. All is float64, and none of it is differentiable."""

    @abstractmethod
    def solve(self, rhs: Tensor) -> Tensor:
        """A^-1 B, for (size, p) columns."""

    @abstractmethod
    def colour(self, white: Tensor) -> Tensor:
        """L^-T Z: independent standard normal (size, p) columns become draws with precision A."""

    @abstractmethod
    def logdet(self) -> Tensor: ...

    @abstractmethod
    def selected_inverse(self) -> Tensor:
        """The entries of A^-1 on the pattern of A."""


class Plan(ABC):
    """An order of elimination, which serves every matrix of one pattern."""

    @abstractmethod
    def factorise(self, values: Tensor) -> Factor:
        """Raises `NotPSDError` if elimination fails."""
