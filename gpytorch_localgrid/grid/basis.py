"""What a set of basis functions on the lattice must provide.

A field is f(x) = sum_j phi_j(x) w_j. Its posterior weights solve A w = b, with
A = prior precision + sum phi phi^T / noise and b = sum phi y / noise.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .footprint import TILE_SIDE, Footprint, on_device
from .groups import SHORT_RUN, Groups
from .profile import KernelProfile
from .tiles import TileArray, gather

# Channels of the per-node array. UNIT is b as it would be if every measurement were 1.
WEIGHTS, VECTOR, UNIT = 0, 1, 2
# Entries that one temporary array may have.
WORKSPACE = 2**22


class Entries(NamedTuple):
    """How to read A from the store: for offset k, A[i, i + k] = prior + scale * stored[channel][i + shift]."""

    prior: np.ndarray
    scale: np.ndarray
    channel: np.ndarray
    shift: np.ndarray


def lattice_steps(profile: KernelProfile, spacing: float) -> np.ndarray:
    """The distance between nodes per axis, in the user's units.

    It is rounded to ten bits so that lengthscales which differ only by rounding give the same
    lattice. Otherwise their nodes would drift apart far from the origin, as at UTM coordinates.
    """
    mantissa, exponent = np.frexp(profile.lengths * spacing)
    return np.ldexp(np.round(mantissa * 1024) / 1024, exponent)


class Basis(ABC):
    """Basis functions of one kernel on one lattice.

    Attributes:
        steps: the distance between nodes per axis, in the user's units.
        ratios: the same in lengthscales, which `spacing` sums up in one number.
        channels, node_channels: numbers stored per node for A, and for w and b. Channel 0 of A is its diagonal.
        information_reach, node_reach: how far from a measurement, in nodes, each of the two must be stored.
        support: the nodes whose functions reach into a tile.
        information_footprint, vector_footprint: where the results of `summarise` belong.
        least_precision: a lower bound on the eigenvalues of A.
        white: whether the weights are independent a priori.
    """

    name: str
    channels: int
    node_channels: int
    information_reach: float
    node_reach: float
    support: Footprint
    information_footprint: Footprint
    vector_footprint: Footprint
    least_precision = 1.0
    white = False

    def __init__(self, profile: KernelProfile, steps: np.ndarray) -> None:
        self.profile, self.steps, self.dims = profile, steps, profile.dims
        self.ratios = steps / profile.lengths
        self.spacing = float(self.ratios.mean())
        self.tile_side = TILE_SIDE[self.dims]
        self.plans: dict[Any, Any] = {}  # index arrays that other modules derive from this basis, kept for reuse

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "plans": {}}

    @property
    def rows_at_once(self) -> int:
        """The points that `summarise_runs` and `combine_runs` can take within the workspace."""
        return WORKSPACE // len(self.support) // max(1, len(self.support) // SHORT_RUN)

    def nodes_in(self, lengthscales: float) -> int:
        return math.ceil(lengthscales / self.spacing - 0.01)

    @abstractmethod
    def evaluate(self, local: Tensor, footprint: Footprint) -> Tensor:
        """(..., d) local coordinates -> (..., nodes) values of the footprint's functions; differentiable."""

    @abstractmethod
    def entries(self, offsets: np.ndarray) -> Entries:
        """For (k, d) offsets between two nodes."""

    @abstractmethod
    def coupling_radius(self, peak: float) -> int:
        """The offset beyond which A is negligible, where its diagonal is at most `peak`."""

    @abstractmethod
    def summarise_runs(self, local: Tensor, precision: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """What each run of (runs, n, d) measurements adds to A and to b. `weighted` is precision times value."""

    def combine_runs(self, local: Tensor, weights: Tensor) -> Tensor:
        """The field at (runs, n, d) points, for each run's weights on `support`."""
        return (self.evaluate(local, self.support) @ weights[..., None])[..., 0]

    def halo(self, peak: float) -> int:
        """The nodes around a tile that decide its variances, where the diagonal of A is at most `peak`."""
        raise NotImplementedError

    def wider_halos(self, halo: int) -> range:
        """The halos to try in turn where this one proves too narrow."""
        return range(0)

    def most_peak(self, halo: int) -> float:
        """The greatest peak that this halo serves."""
        return math.inf

    def overlap(self, peak: float) -> int:
        """The halo of the smaller windows that precondition conjugate gradients."""
        raise NotImplementedError

    def window_precision(self, footprint: Footprint) -> np.ndarray:
        """The prior precision of a window's weights with all others marginalised."""
        if not self.white:
            raise NotImplementedError
        return np.eye(len(footprint))

    def missed_variance(self, local: Tensor) -> Tensor | None:
        """The prior variance that the basis cannot represent at each point, if that is worth counting."""
        return None

    def summarise(self, groups: Groups, precision: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """What the measurements in each tile add to A and to b."""
        information = precision.new_zeros(len(groups.tiles), len(self.information_footprint))
        vector = precision.new_zeros(len(groups.tiles), len(self.vector_footprint))
        for tiles, rows, real in groups.bundles(self.rows_at_once):
            more = self.summarise_runs(groups.local[rows], precision[rows] * real, weighted[rows] * real)
            information.index_add_(0, on_device(tiles, rows), more[0])
            vector.index_add_(0, on_device(tiles, rows), more[1])
        return information, vector

    def combine(self, groups: Groups, nodes: TileArray) -> Tensor:
        """The field at each point, for the stored weights; differentiable."""
        table = nodes.locate(groups.tiles, self.support)
        parts = [
            self.combine_runs(groups.local[rows], gather(nodes.data, table[tiles], self.support))[real]
            for tiles, rows, real in groups.bundles(self.rows_at_once)
        ]
        return torch.cat(parts)
