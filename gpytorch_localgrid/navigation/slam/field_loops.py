"""The compiled twin of `field.interpolate`, for one place."""

import numpy as np

from ..._compiled import jit


@jit
def interpolate(
    offsets: np.ndarray, values: np.ndarray, noise: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the covariance that is explained for a potential of variance 1, and the slopes.

    `noise` is each waypoint's, as a share of the field's variance.
    """
    count = len(offsets)
    # The last four rows are right-hand sides: the covariances with the place, and the values.
    system, apart = np.zeros((3 * count + 4, 3 * count)), np.empty(3)
    for i in range(count):
        for j in range(i + 1):
            for a in range(3):
                apart[a] = offsets[i, a] - offsets[j, a]
            _put_block(system, 3 * i, 3 * j, apart, curvature)
        _put_block(system, 3 * count, 3 * i, offsets[i], curvature)
        for a in range(3):
            system[3 * i + a, 3 * i + a] += noise[i] * curvature[a]
            system[-1, 3 * i + a] = values[i, a]
    shared = system[-4:].copy()
    solved = _solve(system)

    mean, explained, slopes = np.zeros(3), np.zeros((3, 3)), np.zeros((3, 6 + 6 * count))
    for k in range(3):
        for row in range(3 * count):
            mean[k] += solved[k, row] * shared[3, row]
            for a in range(3):
                explained[a, k] += solved[k, row] * shared[a, row]
    for i in range(count):
        gradient, first = _mean_slope(offsets, i, solved[3], curvature), 6 + 6 * i
        for k in range(3):
            for a in range(3):
                slopes[k, first + 3 + a] = solved[k, 3 * i + a]
                for b in range(3):
                    slopes[k, first + a] -= gradient[a, b] * solved[k, 3 * i + b]
                slopes[k, a] -= slopes[k, first + a]
            for a in range(3):
                b, c = (a + 1) % 3, (a + 2) % 3
                slopes[k, 3 + a] += slopes[k, first + b] * offsets[i, c] - slopes[k, first + c] * offsets[i, b]
                slopes[k, 3 + a] += slopes[k, first + 3 + b] * values[i, c] - slopes[k, first + 3 + c] * values[i, b]
    for k in range(3):
        slopes[k, 3 + (k + 1) % 3] += mean[(k + 2) % 3]
        slopes[k, 3 + (k + 2) % 3] -= mean[(k + 1) % 3]
    return mean, explained, slopes


@jit
def _potential(apart: np.ndarray, curvature: np.ndarray) -> float:
    return np.exp(-0.5 * (apart[0] ** 2 * curvature[0] + apart[1] ** 2 * curvature[1] + apart[2] ** 2 * curvature[2]))


@jit
def _put_block(matrix: np.ndarray, row: int, column: int, apart: np.ndarray, curvature: np.ndarray) -> None:
    potential = _potential(apart, curvature)
    for a in range(3):
        for b in range(3):
            matrix[row + a, column + b] = potential * curvature[a] * ((a == b) - apart[a] * apart[b] * curvature[b])


@jit
def _solve(system: np.ndarray) -> np.ndarray:
    """By Cholesky's method, in place. The rows below the square are right-hand sides, and become the solutions."""
    size = system.shape[1]
    for i in range(len(system)):
        for j in range(min(i + 1, size)):
            rest = system[i, j]
            for k in range(j):
                rest -= system[i, k] * system[j, k]
            system[i, j] = np.sqrt(rest) if i == j else rest / system[j, j]
    for i in range(size, len(system)):
        for j in range(size - 1, -1, -1):
            system[i, j] /= system[j, j]
            for k in range(j):
                system[i, k] -= system[i, j] * system[j, k]
    return system[size:]


@jit
def _mean_slope(offsets: np.ndarray, at: int, amounts: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    gradient, apart = np.zeros((3, 3)), np.empty(3)
    for j in range(len(offsets)):
        along = 0.0
        for a in range(3):
            apart[a] = offsets[at, a] - offsets[j, a]
            along += apart[a] * curvature[a] * amounts[3 * j + a]
        potential = _potential(apart, curvature)
        for a in range(3):
            for b in range(3):
                mixed = along * apart[a] * apart[b] - apart[a] * amounts[3 * j + b] - apart[b] * amounts[3 * j + a]
                gradient[a, b] += potential * curvature[a] * (mixed * curvature[b] - (a == b) * along)
    return gradient
