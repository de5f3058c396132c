"""The truncated-kernel basis, recombined so that its weights are the field's values at the nodes.

A point sees the kernel functions of the nodes around its cell, times the inverse of those nodes'
kernel matrix. Raw kernel functions reach for several lengthscales and are nearly dependent, so cutting
them short does harm. Recombined, they die out within a few nodes, A is well conditioned, and a stencil
takes tens of numbers in place of thousands.

What interpolation between nodes misses is counted as independent noise (the FITC approximation),
both in a measurement and in a prediction.
"""

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .basis import Entries
from .footprint import Footprint, box, flatten, on_device
from .markov import markov_prior
from .profile import KernelProfile
from .truncated import TruncatedKernelBasis, node_correlations

# Nodes on each side of a point, by dimension. They are part of the map file format.
RADIUS = {1: 4, 2: 3, 3: 2}
# Keeps the correlation matrices of smooth kernels invertible. It is part of the format too.
NUGGET = 1e-10
_SPACINGS = (0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02)
_FINEST = {1: 0.02, 2: 0.2, 3: 0.4}
_WIDEST_HALO = {1: 256, 2: 16, 3: 5}
_MOST_PRIOR_ERROR = 0.1


def _cell(profile: KernelProfile, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes around the cell [0, 1)^d, and the inverse Cholesky factor of their correlation matrix."""
    nodes = box(1 - RADIUS[profile.dims], RADIUS[profile.dims], profile.dims)
    identity = np.eye(len(nodes))
    try:
        root = np.linalg.cholesky(node_correlations(profile, ratios, nodes) + NUGGET * identity)
    except np.linalg.LinAlgError:
        raise profile.refusal(f"it is not positive definite in {profile.dims}-D") from None
    return nodes, scipy.linalg.solve_triangular(root, identity, lower=True)


def missed_fraction(profile: KernelProfile, spacing: float) -> float:
    """The share of the prior variance that interpolation misses in the middle of a cell."""
    nodes, whitener = _cell(profile, np.full(profile.dims, spacing))
    return float(1 - np.square(whitener @ profile.correlation((nodes - 0.5) * spacing)).sum())


def default_spacing(profile: KernelProfile, signal_to_noise: float) -> float:
    """The widest spacing that misses little beside the noise, or else the finest that is affordable."""
    finest = _FINEST[profile.dims]
    enough = max((0.002 if profile.dims == 1 else 0.02) / signal_to_noise, 1e-6)
    return next((h for h in _SPACINGS if h >= finest and missed_fraction(profile, h) < enough), finest)


class InterpolatingBasis(TruncatedKernelBasis):
    name = "interpolating"

    def __init__(self, profile: KernelProfile, steps: np.ndarray) -> None:
        radius = RADIUS[profile.dims]
        super().__init__(profile, steps, radius, 2 * radius - 1)
        self._cell, self._whitener = _cell(profile, self.ratios)
        self.prior = markov_prior(profile, self.ratios, 0.1 * missed_fraction(profile, self.spacing))
        if not self.prior.error < _MOST_PRIOR_ERROR:
            raise profile.refusal(
                f"at a spacing of {self.spacing:.2g} lengthscales, the closest banded prior is off by "
                f"{self.prior.error:.2g} in correlation (a wider spacing may do)"
            )
        self.least_precision = self.prior.least_precision
        # The weights are field values, so they must be kept as far as the mean differs from the prior's.
        self.node_reach = max(radius, self.nodes_in(profile.distance_to(1e-3)))
        self._halo = min(
            max(self.nodes_in(profile.distance_to(0.01 if self.dims == 1 else 0.1)), radius + 2),
            _WIDEST_HALO[self.dims],
        )

    def _whitened(self, local: Tensor) -> tuple[Tensor, Tensor]:
        nodes = local.detach().floor().long()[:, None] + on_device(self._cell, local)
        return nodes, self.kernel_values(local[:, None] - nodes) @ on_device(self._whitener, local).T

    def evaluate(self, local: Tensor, footprint: Footprint) -> Tensor:
        shape, local = local.shape[:-1], local.flatten(0, -2)
        nodes, whitened = self._whitened(local)
        inside = ((nodes >= footprint.low) & (nodes <= footprint.high)).all(-1)
        strides = on_device(flatten(np.eye(self.dims, dtype=np.int64), footprint.side), local)
        position = ((nodes - footprint.low) * strides).sum(-1) * inside
        values = whitened @ on_device(self._whitener, local) * inside
        dense = local.new_zeros(len(local), footprint.side**self.dims).scatter_add(1, position, values)
        return dense[:, on_device(footprint.position, local)].unflatten(0, shape)

    def missed_variance(self, local: Tensor) -> Tensor:
        parts = [self._whitened(part)[1].square().sum(-1) for part in local.split(2**14)]
        return (self.profile.variance - torch.cat(parts)).clamp(min=0)

    def entries(self, offsets: np.ndarray) -> Entries:
        return super().entries(offsets)._replace(prior=self.prior.at(offsets))

    def coupling_radius(self, peak: float) -> int:
        return max(self.stencil, self.prior.radius)

    def halo(self, peak: float) -> int:
        return self._halo

    def overlap(self, peak: float) -> int:
        return math.ceil(self._halo / 2) if self.dims < 3 else 2

    def window_precision(self, footprint: Footprint) -> np.ndarray:
        key = ("window precision", footprint)
        if key not in self.plans:
            identity = np.eye(len(footprint))
            factor = scipy.linalg.cho_factor(self.correlations(footprint.nodes) + NUGGET * identity)
            self.plans[key] = np.ascontiguousarray(scipy.linalg.cho_solve(factor, identity))
        return self.plans[key]
