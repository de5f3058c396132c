"""Which rows of a survey were measured at the same place, whatever order the rows come in."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

# A station's listed positions differ by rounding and by later surveys. Positions are one place if they are within this
# share of the usual distance to the tenth nearest position, and if far more are that close than chance would have it.
_TOLERANCE, _NEIGHBOURS, _BEYOND_CHANCE = 1e-3, 10, 0.03
_SLAB, _PROBES = 30_000, 2000  # of a large survey, the positions to look at, and those of them to measure from


class Places(NamedTuple):
    numbers: np.ndarray  # of each row's place, from 0
    counts: np.ndarray  # of each place's rows

    @classmethod
    def of(cls, x: np.ndarray, sources: np.ndarray | None = None) -> "Places":
        """For (n, d) positions. With `sources`, the rows of different sources are kept apart."""
        numbers, firsts = distinct_rows(x)
        numbers = _nearby_joined(x[firsts])[numbers]
        if sources is not None:
            numbers = distinct_rows(np.c_[numbers, sources])[0]
        return cls(numbers, np.bincount(numbers))

    @property
    def repeats(self) -> int:
        """The number of rows besides the first at each place."""
        return len(self.numbers) - len(self.counts)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(n, k) -> (places, k)."""
        return np.stack([np.bincount(self.numbers, column) for column in values.T], 1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """(n, k) -> (places, k). Equal values give that very value."""
        some = np.empty((len(self.counts), values.shape[1]))
        some[self.numbers] = values
        return some + self.sums(values - some[self.numbers]) / self.counts[:, None]

    def squares(self, values: np.ndarray) -> np.ndarray:
        """(n, k) -> (places, k): the sums of squares about each place's mean."""
        return self.sums(np.square(values - self.means(values)[self.numbers]))


def sorted_order(rows: np.ndarray) -> np.ndarray:
    """The order that sorts (n, k) rows by their first column, then by the second, and so on."""
    order = np.argsort(rows[:, 0])
    ties = np.flatnonzero(np.diff(rows[order, 0]) == 0)
    tied = np.zeros(len(rows), bool)  # only these need the slow sort by all columns
    tied[ties] = tied[ties + 1] = True
    order[tied] = order[tied][np.lexsort(rows[order[tied]].T[::-1])]
    return order


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct rows in sorted order, and the index of one row for each number."""
    order, numbers, new = sorted_order(rows), np.empty(len(rows), int), np.ones(len(rows), bool)
    new[1:] = np.diff(rows[order], axis=0).any(1)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]


def count_copies(x: np.ndarray, y: np.ndarray) -> int:
    """The rows that repeat another's position and values exactly."""
    return len(x) - len(distinct_rows(np.c_[x, y])[1])


def _nearby_joined(x: np.ndarray) -> np.ndarray:
    """The place of each of some distinct, sorted positions."""
    apart = np.arange(len(x))
    if len(x) <= _NEIGHBOURS:
        return apart
    x = (x - x[0]) / np.where((spread := x.std(0)) > 0, spread, 1)  # the axes may have different units
    slab = x[max(len(x) - _SLAB, 0) // 2 :][:_SLAB]
    nearest, tenth = KDTree(slab).query(slab[:: len(slab) // _PROBES + 1], [2, _NEIGHBOURS + 1])[0].T
    tolerance = _TOLERANCE * np.median(tenth)
    if (nearest < tolerance / 4).sum() < max(_BEYOND_CHANCE * len(nearest), 4):
        return apart
    # Cells keep a densely measured patch from chaining into one place. Links mend what a cell's edge has cut.
    cells, firsts = distinct_rows(np.floor(x / tolerance))
    pairs = KDTree(x[firsts]).query_pairs(tolerance / 4, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(firsts),) * 2)
    return connected_components(links, directed=False)[1][cells]
