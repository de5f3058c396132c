"""A banded prior precision for the values of a stationary field on an unbounded lattice.

The inverse of a kernel matrix is dense, and cutting it off makes it indefinite. But a stencil Q is the
inverse of the kernel exactly if their spectra multiply to one, which is linear in Q. So Q is fitted to that
by least squares, and then checked on every frequency.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from .footprint import box
from .profile import KernelProfile

_RADII = {1: (8, 16, 32, 64, 128), 2: (5, 7, 10, 14), 3: (3, 4, 5)}
_GOOD_ENOUGH = {1: 0.001, 2: 0.005, 3: 0.02}
_MOST_FREQUENCIES = {1: 2**16, 2: 512, 3: 96}


class MarkovPrior(NamedTuple):
    stencil: np.ndarray  # the precision between a node and those up to `radius` away
    radius: int
    least_precision: float
    error: float  # the largest difference between the correlations it implies and the kernel's

    def at(self, offsets: np.ndarray) -> np.ndarray:
        inside = np.abs(offsets).max(1) <= self.radius
        return self.stencil[tuple((offsets * inside[:, None] + self.radius).T)] * inside


def markov_prior(profile: KernelProfile, ratios: np.ndarray, floor: float) -> MarkovPrior:
    """The narrowest prior that is close to the kernel, or else the closest.

    `floor` is a share of the variance that may be added as white noise, to lift the troughs of the spectrum.
    """
    dims = profile.dims
    reach = profile.distance_to(1e-3) / ratios.min()
    side = 2 * scipy.fft.next_fast_len(int(min(max(3 * reach, 3 * _RADII[dims][-1]), _MOST_FREQUENCIES[dims] / 2)))
    lags = (box(0, side - 1, dims) + side // 2) % side - side // 2
    correlation = profile.correlation(lags * ratios).reshape((side,) * dims)
    spectrum = scipy.fft.fftn(correlation).real
    floor = max(floor, -4 * spectrum.min(), 1e-9)

    best = MarkovPrior(np.ones((1,) * dims), 0, 1.0, math.inf)
    for lift in (1, 10, 100):
        for radius in _RADII[dims]:
            prior = _fit(spectrum + lift * floor, correlation, lags, radius)
            best = prior if prior.error < best.error else best
            if best.error < _GOOD_ENOUGH[dims] + floor:
                return best
        if best.error < 5 * _GOOD_ENOUGH[dims] + floor:
            break
    return best


def _fit(spectrum: np.ndarray, correlation: np.ndarray, lags: np.ndarray, radius: int) -> MarkovPrior:
    dims, side, power = spectrum.ndim, len(spectrum), spectrum.ravel()
    offsets = box(-radius, radius, dims)
    half = offsets[len(offsets) // 2 :]
    # Half of the frequencies are spread evenly, to keep Q positive, and half by power, where accuracy counts.
    # The golden ratio spreads them without a pattern along any axis.
    spread = np.arange(max(3 * len(half), 1500)) * (math.sqrt(5) - 1) / 2 % 1
    chosen = np.r_[(spread * len(power)).astype(int), np.searchsorted(np.cumsum(power), spread * power.sum())]
    design = np.cos(2 * np.pi / side * lags[chosen] @ half.T) * power[chosen, None]
    terms = scipy.linalg.lstsq(design, np.ones(len(chosen)), lapack_driver="gelsy")[0]
    stencil = np.r_[terms[:0:-1] / 2, terms[0], terms[1:] / 2]

    wrapped = np.zeros_like(spectrum)
    wrapped[tuple(offsets.T)] = stencil
    precision = scipy.fft.fftn(wrapped).real
    error = np.abs(scipy.fft.ifftn(1 / precision).real - correlation).max() if precision.min() > 0 else math.inf
    return MarkovPrior(stencil.reshape((2 * radius + 1,) * dims), radius, float(precision.min()), float(error))
