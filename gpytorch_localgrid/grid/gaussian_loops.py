"""Compiled twins of the Gaussian basis's torch code."""

import math
from typing import NamedTuple

import numpy as np

from .._compiled import jit

_BLOCK = 128


class Bump(NamedTuple):
    """exp(-rate (density z - j)^2) along each axis, at j = low, ..., low + width - 1."""

    low: int
    width: int
    density: int
    rates: np.ndarray


@jit
def _bumps(local: np.ndarray, low: int, density: int, rates: np.ndarray, axes: np.ndarray, ratios: np.ndarray) -> None:
    """Fill (d, width, points) `axes` from two exponentials per point and axis.

    The ratio of neighbouring values itself changes by a constant factor, so the rest are products.
    They run outwards from the middle, for all points at once, which the compiler vectorises.
    """
    width, count = axes.shape[1], len(local)
    middle = width // 2
    for axis in range(len(axes)):
        rate = rates[axis]
        for row in range(count):
            offset = local[row, axis] * density - (low + middle)
            axes[axis, middle, row] = math.exp(-rate * offset * offset)
            ratios[0, row] = math.exp(2 * rate * offset)
            ratios[1, row] = 1 / ratios[0, row]
        factor = math.exp(-2 * rate)
        for side in range(2):
            ratio, shrink, step = ratios[side], math.exp(-rate), 1 - 2 * side
            for j in range(middle + step, -1 if side else width, step):
                values, before = axes[axis, j], axes[axis, j - step]
                for row in range(count):
                    values[row] = before[row] * ratio[row] * shrink
                shrink *= factor


@jit
def _leading(axes: np.ndarray, amounts: np.ndarray, product: np.ndarray) -> None:
    """`amounts` times the outer product of all axes but the last: (width^(d-1), points)."""
    dims, width, count = axes.shape
    for entry in range(len(product)):
        i, j = np.uint64(entry // width), np.uint64(entry % width)
        if dims == 1:
            for row in range(count):
                product[entry, row] = amounts[row]
        elif dims == 2:
            for row in range(count):
                product[entry, row] = amounts[row] * axes[0, j, row]
        else:
            for row in range(count):
                product[entry, row] = amounts[row] * axes[0, i, row] * axes[1, j, row]


@jit
def splat(
    local: np.ndarray, starts: np.ndarray, counts: np.ndarray, low: int, width: int, density: int, rates: np.ndarray,
    amounts: np.ndarray, height: float, patches: np.ndarray,
) -> None:  # fmt: skip
    """Add each point's Gaussian to its tile's patch, a block of points per matrix product."""
    dims, ratios = local.shape[1], np.empty((2, _BLOCK))
    for tile in range(len(patches)):
        for first in range(starts[tile], starts[tile] + counts[tile], _BLOCK):
            count = min(_BLOCK, starts[tile] + counts[tile] - first)
            axes, leading = np.empty((dims, width, count)), np.empty((width ** (dims - 1), count))
            _bumps(local[first : first + count], low, density, rates, axes, ratios)
            _leading(axes, amounts[first : first + count], leading)
            product = np.dot(leading, axes[dims - 1].T).ravel()
            for entry in range(len(product)):
                patches[tile, entry] += height * product[entry]


@jit
def combine(
    local: np.ndarray, starts: np.ndarray, low: int, width: int, density: int, rates: np.ndarray,
    data: np.ndarray, table: np.ndarray, which: np.ndarray, column: np.ndarray, height: float, field: np.ndarray,
) -> None:  # fmt: skip
    u, dims = np.uint64, local.shape[1]
    ratios, heights, weights = np.empty((2, _BLOCK)), np.full(_BLOCK, height), np.empty(len(which))
    for tile in range(len(table)):
        for entry in range(len(which)):
            weights[entry] = data[u(table[tile, u(which[entry])]), u(column[entry])]
        for first in range(starts[tile], starts[tile + 1], _BLOCK):
            count = min(_BLOCK, starts[tile + 1] - first)
            axes, leading = np.empty((dims, width, count)), np.empty((width ** (dims - 1), count))
            _bumps(local[first : first + count], low, density, rates, axes, ratios)
            _leading(axes, heights, leading)
            lines = np.dot(weights.reshape(-1, width), axes[dims - 1])
            for row in range(count):
                total = 0.0
                for line in range(len(lines)):
                    total += leading[line, row] * lines[line, row]
                field[first + row] = total


@jit
def evaluate(
    local: np.ndarray, rates: np.ndarray, nodes: np.ndarray, low: int, width: int, height: float
) -> np.ndarray:
    """(n, d) points, which may lie outside the tile -> (n, nodes)."""
    line, values = np.empty(width), np.full((len(local), len(nodes)), height)
    for row in range(len(local)):
        for axis in range(local.shape[1]):
            for j in range(width):
                exponent = rates[axis] * (local[row, axis] - low - j) ** 2
                line[j] = math.exp(-exponent) if exponent < 40 else 0.0
            for node in range(len(nodes)):
                values[row, node] *= line[np.uint64(nodes[node, axis] - low)]
    return values
