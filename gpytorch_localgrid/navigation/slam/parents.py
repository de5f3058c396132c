"""Describe one waypoint of a Gaussian by the few others that tell most about it."""

import numpy as np
import torch
from torch import Tensor

from ..._compiled import jit

PARENTS = 4
# Only this many are compared: those whose offset from it is best known.
_SHORTLIST = 16
# States are taken to be known up to this share of their scale and of their variance, since some are known exactly.
_JITTER = 1e-10


def condition_on_parents(
    covariance: Tensor, own: int, always: range, candidates: list[int], scales: Tensor
) -> tuple[list[int], Tensor, Tensor]:
    """Choose parents greedily, each the one that shrinks the determinant of the waypoint's covariance most.

    It works on the host, where its many small steps cost least.

    Args:
        covariance: of all states.
        own: the first of the waypoint's six rows, of which three are its place.
        always: rows that it is conditioned on in any case.
        candidates: the first rows of the waypoints to choose from.
        scales: a typical variance for each of the six.

    Returns:
        Which candidates were chosen, the regression on `always` and then them, and the covariance that remains.
    """
    matrix, firsts = covariance.detach().cpu().numpy(), np.array(candidates, np.int64)
    shortlist = _apart(matrix, own, firsts).argsort(kind="stable")[:_SHORTLIST]
    blocks = (np.append(own, firsts[shortlist])[:, None] + np.arange(6)).ravel()
    rows = np.append(blocks, np.arange(always.start, always.stop))
    best, *found = _choose(matrix, rows, len(shortlist), scales.detach().cpu().numpy())
    gain, remaining = (torch.from_numpy(part).to(covariance) for part in found)
    return shortlist[best - 1].tolist(), gain, remaining


def compile_loops() -> None:
    """Now, and not within some step of a run."""
    condition_on_parents(torch.from_numpy(np.eye(7)), 0, range(6, 7), [], torch.from_numpy(np.ones(6)))


@jit
def _apart(covariance: np.ndarray, own: int, firsts: np.ndarray) -> np.ndarray:
    """The variance of each one's offset from the waypoint, less a constant."""
    apart = np.zeros(len(firsts))
    for place, first in enumerate(firsts):
        for axis in range(3):
            apart[place] += covariance[first + axis, first + axis] - 2 * covariance[own + axis, first + axis]
    return apart


@jit
def _choose(
    covariance: np.ndarray, rows: np.ndarray, count: int, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A pivoted Cholesky factorisation that works out only the columns that it takes.

    `rows` are the waypoint's, those of `count` candidates, and then those that are always taken.
    """
    size, best = 6 * (count + 1), np.zeros(min(PARENTS, count), np.int64)
    always, jitter = len(rows) - size, np.empty(len(rows))
    for i in range(len(rows)):
        jitter[i] = _JITTER * (covariance[rows[i], rows[i]] + (scales[i % 6] if i < size else 1e-100))
    # What is left of each block's covariance: with itself, and with the waypoint's.
    alone, shared = np.empty((count + 1, 6, 6)), np.empty((count + 1, 6, 6))
    for i in range(size):
        for j in range(6):
            alone[i // 6, i % 6, j] = covariance[rows[i], rows[i - i % 6 + j]] + jitter[i] * (i % 6 == j)
            shared[i // 6, i % 6, j] = covariance[rows[j], rows[i]]
    pivots = np.empty(always + 6 * len(best), np.int64)
    factor = np.zeros((len(pivots), len(rows)))
    for taken in range(len(pivots)):
        turn, within = divmod(taken - always, 6)
        if turn >= 0 and within == 0:
            best[turn] = _most_telling(alone, shared, best[:turn])
        pivots[taken] = pivot = size + taken if turn < 0 else 6 * best[turn] + within
        column = factor[taken]
        for i in range(len(rows)):
            column[i] = covariance[rows[pivot], rows[i]] + jitter[i] * (i == pivot)
        for earlier in range(taken):
            weight = factor[earlier, pivot]
            for i in range(len(rows)):
                column[i] -= weight * factor[earlier, i]
        column *= column[pivot] ** -0.5 if column[pivot] > 0 else 0.0  # rounding may have left it no variance
        for block in range(count + 1):
            for i in range(6):
                for j in range(6):
                    alone[block, i, j] -= column[6 * block + i] * column[6 * block + j]
                    shared[block, i, j] -= column[6 * block + i] * column[j]
    return best, _regression(factor, pivots), (alone[0] + alone[0].T) / 2


@jit
def _most_telling(alone: np.ndarray, shared: np.ndarray, taken: np.ndarray) -> int:
    """The block, of those not `taken`, that leaves the first with the least determinant."""
    best, least, pair = 0, np.inf, np.empty((12, 12))
    for block in range(1, len(alone)):
        if block in taken:
            continue
        for i in range(6):
            for j in range(6):
                pair[i, j], pair[6 + i, j], pair[6 + i, 6 + j] = alone[0, i, j], shared[block, i, j], alone[block, i, j]
        volume = 0.0
        for row in range(11, -1, -1):
            volume += np.log(max(pair[row, row], 1e-300)) if row < 6 else 0.0
            for i in range(row if pair[row, row] > 0 else 0):
                weight = pair[row, i] / pair[row, row]
                for j in range(i + 1):
                    pair[i, j] -= weight * pair[row, j]
        if best == 0 or volume < least:
            best, least = block, volume
    return best


@jit
def _regression(factor: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Of the first six rows on the pivots, by back substitution."""
    count = len(pivots)
    gain = np.zeros((6, count))
    for row in range(6):
        for taken in range(count - 1, -1, -1):
            diagonal = factor[taken, pivots[taken]]
            if diagonal > 0:
                rest = factor[taken, row]
                for later in range(taken + 1, count):
                    rest -= gain[row, later] * factor[taken, pivots[later]]
                gain[row, taken] = rest / diagonal
    return gain
