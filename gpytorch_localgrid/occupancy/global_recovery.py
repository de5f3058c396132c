"""The whole map's weights (K + Gamma)^-1 gamma, by preconditioned conjugate gradients (algorithm 1)."""

import functools
import math
import warnings
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._errors import AccuracyWarning
from .information_filter import InformationFilter
from .latent_axis import LatentAxis

MOST_ITERATIONS = 2000
# The ratio between the densities of data for which the preconditioner is exact, and the most of those.
_RATIO, _MOST_LEVELS = 4.0, 12
_LEAST_PEAK = 1e4
_ROUNDING = 1e-14


def recover(statistics: InformationFilter, guess: Tensor, progress: Callable[[int, int], object] | None) -> Tensor:
    """Iterates from a guess until the error, summed over the map in posterior deviations, is below the tolerance.

    `progress` is called with the digits gained and those needed.
    """
    multiply, precondition = statistics.multiplier(), _preconditioner(statistics)
    size = _dot(statistics.vector, precondition(statistics.vector))
    goal = max(statistics.grid.layout.tolerance**2, _ROUNDING**2 * size)
    weights, residual = guess.clone(), statistics.vector - multiply(guess)
    direction = precondition(residual)
    error = first = _dot(residual, direction)
    for _ in range(MOST_ITERATIONS):
        if error <= goal or not (curvature := _dot(direction, product := multiply(direction))) > 0:
            break
        weights.add_(direction, alpha=error / curvature)
        residual.sub_(product, alpha=error / curvature)
        correction = precondition(residual)
        before, error = error, _dot(residual, correction)
        direction = correction.add_(direction, alpha=error / before)
        if progress:
            progress(_digits(first, min(max(error, goal), first)), _digits(first, goal))
    if not error <= goal:
        warnings.warn(
            f"Conjugate gradients did not converge: the means may be {math.sqrt(error):.2g} posterior deviations off. "
            "The system is ill-conditioned. More noise, or cells nearer to the lengthscale in size, would help.",
            AccuracyWarning,
            stacklevel=2,
        )
    return weights


def _preconditioner(statistics: InformationFilter) -> Callable[[Tensor], Tensor]:
    """Under data of one density, Gamma is density K^2, and the inverse is K^-1/2 (I + density K)^-1 K^-1/2.

    The middle factor is a convolution. It is applied for a ladder of densities, each where the data are about that
    dense.
    """
    grid = statistics.grid
    sizes = [next_fast_len(axis.count + axis.width, real=True) for axis in grid.axes]
    spectra = [_spectrum(axis, size) for axis, size in zip(grid.axes, sizes, strict=True)]
    spectrum = grid.variance * functools.reduce(lambda total, line: total[..., None] * line, spectra)
    # The signal-to-noise ratio of the smoothest mode at each node.
    strength = statistics.diagonal * (spectrum.max() / spectrum.square().mean())
    spectrum = spectrum[..., : sizes[-1] // 2 + 1] / spectrum.max()
    heights = _without_peaks(strength).log1p()
    spacing = max(math.log(_RATIO), heights.max().item() / (_MOST_LEVELS - 1))
    levels = [
        ((1 - (heights / spacing - level).abs()).clamp_min(0), (1 + math.expm1(level * spacing) * spectrum).rsqrt())
        for level in range(math.ceil(heights.max().item() / spacing) + 1)
    ]
    inside = tuple(slice(count) for count in grid.shape)

    def precondition(residual: Tensor) -> Tensor:
        white = grid.times_inverse_root(residual)
        modes = sum(gain * torch.fft.rfftn(share * white, sizes) for share, gain in levels)
        parts = (share * torch.fft.irfftn(gain * modes, sizes)[inside] for share, gain in levels)
        return grid.times_inverse_root(functools.reduce(torch.add, parts))

    return precondition


def _without_peaks(strength: Tensor) -> Tensor:
    """A parked sensor adds a few large eigenvalues, which cost less than the many small ones from a steep ladder."""
    seen = strength[strength > 1]
    return strength.clamp_max(max(10 * seen.median().item(), _LEAST_PEAK)) if len(seen) else strength


def _spectrum(axis: LatentAxis, size: int) -> Tensor:
    """The eigenvalues of the axis's correlations, wrapped around a ring of this size."""
    column = axis.column[: axis.width]
    return (2 * torch.fft.fft(column, size).real - column[0]).abs()


def _dot(one: Tensor, other: Tensor) -> float:
    return torch.dot(one.flatten(), other.flatten()).item()


def _digits(before: float, after: float) -> int:
    return math.ceil(math.log10(before / after) / 2)
