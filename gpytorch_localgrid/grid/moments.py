"""A cheaper way to add many points to one 2-D tile of a Gaussian store.

Within one node's cell, each of the Gaussians that a point adds to is a polynomial in the point's position,
to rounding error. So it is enough to sum Chebyshev moments per cell, with no exponentials and a sixth of the
products, and to turn the moments into Gaussians once per tile.
"""

import numpy as np
from numpy.polynomial import chebyshev

from .._compiled import jit
from .footprint import TILE_SIDE
from .gaussian_loops import Bump

# Sixteen terms reach 1e-14 up to this spacing.
WIDEST_SPACING = 0.61
_TERMS = 16
# With fewer points in a tile, the conversion costs more than it saves.
LEAST_POINTS = 1000
_SIDE = TILE_SIDE[2]


def expansion(bump: Bump) -> np.ndarray:
    """(axis, cell and term, width): the Chebyshev coefficients of each Gaussian on each cell."""
    samples = chebyshev.chebpts1(_TERMS)
    local = np.arange(_SIDE)[:, None] + samples / 2
    distances = local[..., None] * bump.density - np.arange(bump.low, bump.low + bump.width)
    values = np.exp(-bump.rates[:, None, None, None] * distances**2)
    return (np.linalg.inv(chebyshev.chebvander(samples, _TERMS - 1)) @ values).reshape(2, _SIDE * _TERMS, bump.width)


def splat(local: np.ndarray, amounts: tuple[np.ndarray, np.ndarray], expansions: list[np.ndarray]) -> list[np.ndarray]:
    """The patches of two Gaussians, each with its own amount per point."""
    moments = _moments(local, *amounts).reshape(_SIDE, _SIDE, _TERMS, 2, _TERMS)
    matrices = moments.transpose(3, 0, 2, 1, 4).reshape(2, _SIDE * _TERMS, -1)
    return [(rows.T @ matrix @ columns).ravel() for matrix, (rows, columns) in zip(matrices, expansions, strict=True)]


@jit
def _moments(local: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    # Sorted by cell, the sums become matrix products.
    cells, starts = np.empty(len(local), np.int64), np.zeros(_SIDE**2 + 1, np.int64)
    for row in range(len(local)):
        cells[row] = min(int(local[row, 0] + 0.5), _SIDE - 1) * _SIDE + min(int(local[row, 1] + 0.5), _SIDE - 1)
        starts[cells[row] + 1] += 1
    starts = np.cumsum(starts)
    free, order = starts.copy(), np.empty(len(local), np.int64)
    for row in range(len(local)):
        order[free[cells[row]]] = row
        free[cells[row]] += 1

    moments = np.zeros((_SIDE**2, _TERMS, 2 * _TERMS))
    for cell in range(_SIDE**2):
        for start in range(starts[cell], starts[cell + 1], 128):
            count = min(128, starts[cell + 1] - start)
            terms, position = np.empty((3 * _TERMS, count)), np.empty((3, count))
            for place in range(count):
                row = order[start + place]
                position[0, place] = 2 * (local[row, 0] - cell // _SIDE)
                position[1, place] = position[2, place] = 2 * (local[row, 1] - cell % _SIDE)
                terms[0, place], terms[_TERMS, place], terms[2 * _TERMS, place] = 1.0, first[row], second[row]
            for series in range(3):
                for term in range(series * _TERMS + 1, (series + 1) * _TERMS):
                    values, last, t = terms[term], terms[term - 1], position[series]
                    if term % _TERMS == 1:
                        for place in range(count):
                            values[place] = t[place] * last[place]
                    else:
                        before = terms[term - 2]
                        for place in range(count):
                            values[place] = 2 * t[place] * last[place] - before[place]
            moments[cell] += np.dot(terms[:_TERMS], terms[_TERMS:].T)
    return moments
