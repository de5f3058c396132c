"""The compiled twin of `InformationFilter`'s update. Grids of fewer than three axes get leading axes of one node."""

import numpy as np
from torch import Tensor

from .._compiled import jit, parallel_ranges


def add(vector: Tensor, stencils: Tensor, starts: Tensor, factors: list[Tensor], y: Tensor, weights: Tensor) -> None:
    """Add y k to the vector, and weights k k^T to the stencils, where k has these factors from these nodes on."""
    missing, count = 3 - len(factors), len(y)
    one, two, three = [np.ones((count, 1))] * missing + [factor.contiguous().numpy() for factor in factors]
    shape, widths = (1,) * missing + tuple(vector.shape), [line.shape[1] for line in (one, two, three)]
    nodes = np.ravel_multi_index(tuple(starts.numpy().T), vector.shape)
    points = nodes, shape[1] * shape[2], shape[2], one, two, three
    _add_vector(vector.numpy().reshape(-1), *points, y.numpy())
    bands = stencils.numpy().reshape(-1, vector.numel())
    costs = np.einsum("i,j,k->ijk", *(np.arange(width, 0.0, -1) for width in widths)).ravel() * count
    parallel_ranges(lambda first, last: _add_bands(bands, first, last, *points, weights.numpy()), costs)


@jit
def _add_vector(
    vector: np.ndarray, nodes: np.ndarray, plane: int, row: int, one: np.ndarray, two: np.ndarray, three: np.ndarray,
    y: np.ndarray,
) -> None:  # fmt: skip
    for point in range(len(nodes)):
        for i in range(one.shape[1]):
            for j in range(two.shape[1]):
                scale, start = y[point] * one[point, i] * two[point, j], nodes[point] + i * plane + j * row
                for k in range(three.shape[1]):
                    vector[start + k] += scale * three[point, k]


@jit
def _add_bands(
    bands: np.ndarray, first: int, last: int, nodes: np.ndarray, plane: int, row: int, one: np.ndarray,
    two: np.ndarray, three: np.ndarray, weights: np.ndarray,
) -> None:  # fmt: skip
    """One offset at a time, since its band fits in the cache. Unsigned indices spare the test for negative ones."""
    pairs = np.empty(three.shape[1])
    for offset in range(first, last):
        band, rest, c = bands[offset], offset // three.shape[1], offset % three.shape[1]
        a, b, length = rest // two.shape[1], rest % two.shape[1], np.uint64(three.shape[1] - c)
        for point in range(len(nodes)):
            for k in range(three.shape[1] - c):
                pairs[k] = weights[point] * three[point, k] * three[point, k + c]
            for i in range(one.shape[1] - a):
                outer = one[point, i] * one[point, i + a]
                for j in range(two.shape[1] - b):
                    scale = outer * two[point, j] * two[point, j + b]
                    start = np.uint64(nodes[point] + i * plane + j * row)
                    for step in range(length):
                        band[start + step] += scale * pairs[step]
