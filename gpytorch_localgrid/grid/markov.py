"""A banded prior precision for the values of a stationary field on an unbounded lattice.

The inverse of a kernel matrix is dense, and cutting it off makes it indefinite. Regressing each node
on its nearby predecessors gives a filter B that whitens the field, and B^T B is banded and positive
definite by construction (Vecchia's approximation).
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from .footprint import box
from .profile import KernelProfile
from .truncated import node_correlations

# Keeps the correlation matrices of smooth kernels invertible. It is part of the map file format.
NUGGET = 1e-10
_RADII = {1: (4, 8, 16, 32, 64), 2: (3, 4, 6, 8), 3: (2, 3)}


class MarkovPrior(NamedTuple):
    stencil: np.ndarray  # the precision between a node and those up to `radius` away
    radius: int
    least_precision: float
    error: float  # the largest difference between the correlations it implies and the kernel's

    def at(self, offsets: np.ndarray) -> np.ndarray:
        inside = np.abs(offsets).max(1) <= self.radius
        return self.stencil[tuple((offsets * inside[:, None] + self.radius).T)] * inside


def markov_prior(profile: KernelProfile, ratios: np.ndarray) -> MarkovPrior:
    """The narrowest prior within 1% of the kernel, or else the closest one."""
    priors = []
    for radius in _RADII[profile.dims]:
        priors.append(_regress(profile, ratios, radius))
        if priors[-1].error < (0.001 if profile.dims == 1 else 0.01):
            break
    return min(priors, key=lambda prior: prior.error)


def _regress(profile: KernelProfile, ratios: np.ndarray, radius: int) -> MarkovPrior:
    dims = profile.dims
    nodes = box(-radius, radius, dims)
    count = len(nodes) // 2 + 1  # the centre and what precedes it
    column = np.linalg.solve(
        node_correlations(profile, ratios, nodes[:count]) + NUGGET * np.eye(count), np.eye(count)[-1]
    )
    if not column[-1] > 0:
        raise profile.refusal(f"it is not positive definite in {dims}-D")
    whitening = np.pad(column / np.sqrt(column[-1]), (0, len(nodes) - count)).reshape((2 * radius + 1,) * dims)

    reach = int(np.ceil(profile.distance_to(0.01) / ratios.min()))
    side = scipy.fft.next_fast_len(min(4 * (reach + radius), {1: 2**16, 2: 1024, 3: 128}[dims]))
    spectrum = np.abs(scipy.fft.rfftn(whitening, (side,) * dims)) ** 2
    implied = scipy.fft.irfftn(1 / spectrum, (side,) * dims)
    lags = box(0, min(reach, side // 4), dims)
    error = np.abs(implied[tuple(lags.T)] - profile.correlation(lags * ratios)).max()
    stencil = scipy.signal.correlate(whitening, whitening, method="direct")
    return MarkovPrior(stencil, 2 * radius, float(spectrum.min()), float(error))
