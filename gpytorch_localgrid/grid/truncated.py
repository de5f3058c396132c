"""The basis of Viset, Helmons and Kok (eq. 7): the kernel itself, centred on each node and cut off at a radius.

It works for any stationary kernel. A has no structure beyond being banded, so each node stores a stencil:
its entries towards the nodes that follow it, one channel per offset.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .basis import UNIT, VECTOR, Basis, Entries
from .footprint import Footprint, box, flatten, on_device, padded_tile, stacked
from .profile import KernelProfile


class TruncatedKernelBasis(Basis):
    """Functions reach `radius` nodes along each axis; A is kept for nodes up to `stencil` apart."""

    name = "truncated"
    node_channels = 3

    def __init__(self, profile: KernelProfile, steps: np.ndarray, radius: float, stencil: int) -> None:
        super().__init__(profile, steps)
        self.radius, self.stencil = radius, stencil
        self.information_reach = self.node_reach = radius
        self.support = padded_tile(self.dims, math.floor(radius + 0.5))
        self.vector_footprint = stacked(self.support.nodes, np.array([VECTOR, UNIT]))
        offsets = box(-stencil, stencil, self.dims)
        offsets = offsets[len(offsets) // 2 :]
        self.channels = len(offsets)
        partners = self.support.nodes[:, None] + offsets - self.support.low
        node, channel = np.nonzero(((partners >= 0) & (partners < self.support.side)).all(-1))
        self.information_footprint = Footprint(self.support.nodes[node], channel)
        self._pairs = node * len(self.support) + flatten(partners[node, channel], self.support.side)

    def kernel_values(self, offsets: Tensor) -> Tensor:
        """The kernel at (..., d) offsets in nodes, scaled as for weights of unit variance."""
        return self.profile.covariance(offsets * on_device(self.steps, offsets)) / math.sqrt(self.profile.variance)

    def correlations(self, nodes: np.ndarray) -> np.ndarray:
        """The kernel's correlation matrix between nodes."""
        return node_correlations(self.profile, self.ratios, nodes)

    def evaluate(self, local: Tensor, footprint: Footprint) -> Tensor:
        offsets = local[..., None, :] - on_device(footprint.nodes, local)
        return self.kernel_values(offsets) * (offsets.abs().amax(-1) <= self.radius)

    def entries(self, offsets: np.ndarray) -> Entries:
        stored = np.abs(offsets).max(1) <= self.stencil
        signed = flatten(offsets, 2 * self.stencil + 1) * stored
        return Entries(np.zeros(len(offsets)), stored.astype(float), np.abs(signed), offsets * (signed < 0)[:, None])

    def coupling_radius(self, peak: float) -> int:
        return self.stencil

    def summarise_runs(self, local: Tensor, precision: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        values = self.evaluate(local, self.support)
        information = (values.mT @ (values * precision[..., None])).flatten(1)
        vectors = torch.stack([weighted, precision], 1) @ values
        return information[:, on_device(self._pairs, local)], vectors.flatten(1)


def node_correlations(profile: KernelProfile, ratios: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The kernel is evaluated once per distinct offset, which is far fewer times than once per pair."""
    span = int(np.ptp(nodes))
    table = profile.correlation(box(-span, span, profile.dims) * ratios)
    position = flatten(nodes, 2 * span + 1)
    return table[position[None, :] - position[:, None] + len(table) // 2]
