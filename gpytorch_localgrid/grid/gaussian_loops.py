"""Compiled twins of the Gaussian basis's torch code."""

import math
from typing import NamedTuple

import numpy as np

from .._compiled import jit


class Bump(NamedTuple):
    """exp(-rate (density z - j)^2) per axis, at j = low, ..., low + width - 1; zero where the exponent passes `cut`."""

    low: int
    width: int
    density: int
    rates: np.ndarray
    cut: float
    decay: np.ndarray  # exp(-rate k^2) for k = 0, 1, ...

    @classmethod
    def on(cls, low: int, width: int, density: int, rates: np.ndarray, cut: float) -> "Bump":
        return cls(low, width, density, rates, cut, np.exp(-rates[:, None] * np.arange(width) ** 2))


@jit
def _bump(centre: float, rate: float, cut: float, decay: np.ndarray, values: np.ndarray) -> None:
    """values[j] = exp(-rate (centre - j)^2) from two exponentials, by powers outwards from the nearest j."""
    nearest, reach = math.floor(centre + 0.5), math.sqrt(cut / rate)
    fraction = centre - nearest
    for j in range(len(values)):
        values[j] = 0.0
    peak, ratio = math.exp(-rate * fraction * fraction), math.exp(2 * rate * fraction)
    power = peak
    for k in range(min(int(reach + fraction), len(values) - 1 - nearest) + 1):
        values[np.uint64(nearest + k)] = power * decay[k]
        power *= ratio
    power, ratio = peak, 1 / ratio
    for k in range(min(int(reach - fraction), nearest) + 1):
        values[np.uint64(nearest - k)] = power * decay[k]
        power *= ratio


@jit
def _leading(axes: np.ndarray, amount: float, product: np.ndarray) -> None:
    """`amount` times the outer product of all axes but the last."""
    dims, width = axes.shape
    if dims == 1:
        product[0] = amount
    elif dims == 2:
        for i in range(width):
            product[i] = amount * axes[0, i]
    else:
        for i in range(width):
            row, factor = product[i * width : (i + 1) * width], amount * axes[0, i]
            for j in range(width):
                row[j] = factor * axes[1, j]


@jit
def splat(
    local: np.ndarray, starts: np.ndarray,
    low: int, width: int, density: int, rates: np.ndarray, cut: float, decay: np.ndarray,
    amounts: np.ndarray, height: float, patches: np.ndarray,
) -> None:  # fmt: skip
    """Add each point's Gaussian to its tile's patch, a block of points per matrix product."""
    dims = local.shape[1]
    block = min(128, starts[len(patches)] - starts[0])
    axes, leading, last = np.empty((dims, width)), np.empty((block, width ** (dims - 1))), np.empty((block, width))
    for tile in range(len(patches)):
        patch = patches[tile]
        for first in range(starts[tile], starts[tile + 1], block):
            count = min(block, starts[tile + 1] - first)
            for row in range(count):
                for axis in range(dims):
                    values = axes[axis] if axis < dims - 1 else last[row]
                    _bump(local[first + row, axis] * density - low, rates[axis], cut, decay[axis], values)
                _leading(axes, amounts[first + row] * height, leading[row])
            product = np.dot(leading[:count].T, last[:count]).ravel()
            for entry in range(len(patch)):
                patch[entry] += product[entry]


@jit
def combine(
    local: np.ndarray, starts: np.ndarray,
    low: int, width: int, density: int, rates: np.ndarray, cut: float, decay: np.ndarray,
    data: np.ndarray, table: np.ndarray, which: np.ndarray, column: np.ndarray, height: float, field: np.ndarray,
) -> None:  # fmt: skip
    dims = local.shape[1]
    axes, leading, weights = np.empty((dims, width)), np.empty(width ** (dims - 1)), np.empty(len(which))
    last = axes[dims - 1]
    for tile in range(len(table)):
        for entry in range(len(which)):
            weights[entry] = data[np.uint64(table[tile, np.uint64(which[entry])]), np.uint64(column[entry])]
        for row in range(starts[tile], starts[tile + 1]):
            for axis in range(dims):
                _bump(local[row, axis] * density - low, rates[axis], cut, decay[axis], axes[axis])
            _leading(axes, height, leading)
            total = 0.0
            for i in range(len(leading)):
                if leading[i] != 0:
                    line, partial = weights[i * width : (i + 1) * width], 0.0
                    for j in range(width):
                        partial += line[j] * last[j]
                    total += leading[i] * partial
            field[row] = total


@jit
def evaluate(
    local: np.ndarray,
    low: int, width: int, density: int, rates: np.ndarray, cut: float, decay: np.ndarray,
    nodes: np.ndarray, height: float, values: np.ndarray,
) -> None:  # fmt: skip
    """The points may lie outside the tile, so the bumps are laid out around each point."""
    line = np.empty(width)
    for row in range(len(local)):
        for node in range(len(nodes)):
            values[row, node] = height
        for axis in range(local.shape[1]):
            first = math.floor(local[row, axis] * density) - width // 2
            _bump(local[row, axis] * density - first, rates[axis], cut, decay[axis], line)
            for node in range(len(nodes)):
                place = np.uint64(nodes[node, axis] - first)
                values[row, node] *= line[place] if place < np.uint64(width) else 0.0
