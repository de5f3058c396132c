"""What a lattice and a triangulation have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sparse.pattern import Pairs
from .fields import Field

FAR = 1e100  # local coordinates are cut off here, so that their squares stay finite


class Hats(NamedTuple):
    """A field at n points: ``sum(weights * w[nodes]) + beyond * g + sqrt(unresolved) * e``.

    Here w are its values at the nodes, g is an independent copy of the continuous field, which takes over where the
    nodes end, and e is white noise that stands for the detail between nodes.
    """

    nodes: Tensor  # (n, corners)
    weights: Tensor
    beyond: Tensor  # (n,)
    unresolved: Tensor


class Elements(ABC):
    """The nodes of one field. Points and fields are in the domain's local units."""

    size: int

    @abstractmethod
    def hats(self, points: Tensor, field: Field) -> Hats: ...

    @abstractmethod
    def at_corners(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, c) nodes under n cells of the domain, and their (n, corners, c) weights at the cells' corners."""

    @abstractmethod
    def pairs(self, order: int, rotated: bool) -> Pairs:
        """The entries of `power`, each unordered pair once."""

    @abstractmethod
    def power(self, field: Field, order: int) -> Tensor:
        """K (C^-1 K)^(order - 1), for the lumped mass matrix C and K = C + stiffness: eqs. (E.12) to (E.14)."""

    @abstractmethod
    def mass(self) -> Tensor:
        """The diagonal of C."""

    @abstractmethod
    def overlaps(self, other: Any) -> Pairs:
        """The nodes here and in another field of the domain whose hat functions meet."""

    @abstractmethod
    def positions(self, all_fields: Sequence[Any]) -> np.ndarray:
        """Places to dissect by, on a scale that all the fields share."""


class Domain(ABC):
    """The cells that measurements are summed in. It holds no data, and never changes.

    Where the data lie is told by their *extent*: small host arrays that `widened` makes and `elements` reads.
    """

    dims: int
    corners: int

    @abstractmethod
    def local(self, x: Tensor) -> Tensor:
        """(n, d) float64 points in local units."""

    @abstractmethod
    def local_field(self, field: Field) -> Field: ...

    @abstractmethod
    def locate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, k) integer cells of measurements, and the (n, corners) weights of their corners."""

    @abstractmethod
    def corner_points(self, cells: Tensor) -> Tensor:
        """(n, corners, d), in the user's coordinates."""

    @abstractmethod
    def elements(self, extent: list[np.ndarray], fields: list[Field], device: torch.device) -> list[Elements]: ...

    @abstractmethod
    def check_size(self, extent: list[np.ndarray], fields: list[Field], memory_limit: float, copies: float = 1) -> None:
        """Raise a `MapSizeError` if that many solves would not fit."""

    @abstractmethod
    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """JSON data, and tensors."""

    def widened(self, extent: list[np.ndarray], cells: Tensor) -> list[np.ndarray]:
        """The extent with these cells added. That of no cells is an empty list."""
        return extent

    def unresolved(self, points: Tensor, fields: list[Field]) -> Tensor:
        """`Hats.unresolved` of all the fields together, at measurements. It adds to their noise."""
        return points.new_zeros(len(points))

    def covariance(self, fields: list[Field], offsets: Tensor) -> Tensor:
        """Of the sum of the continuous fields, at (..., d) offsets."""
        return torch.stack([field.variance * field.correlation(offsets) for field in fields]).sum(0)
