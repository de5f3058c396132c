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
    covariance: Tensor, own: Tensor, always: Tensor, candidates: Tensor, scales: Tensor
) -> tuple[list[int], Tensor, Tensor]:
    """Choose parents greedily, each the one that shrinks the determinant of the waypoint's covariance most.

    Args:
        covariance: of all states.
        own: the waypoint's six rows, of which the first three are its place.
        always: rows that it is conditioned on in any case.
        candidates: the rows of the waypoints to choose from, (n, 6).
        scales: a typical variance for each of the six.

    Returns:
        Which candidates were chosen, the regression on `always` and then them, and the covariance that remains.
    """
    places = candidates[:, :3]
    apart = (covariance[places, places] - 2 * covariance[own[:3], places]).sum(1)
    shortlist = apart.argsort(stable=True)[:_SHORTLIST]
    rows = torch.cat([own, candidates[shortlist].flatten(), always])
    joint = covariance[rows[:, None], rows].cpu().numpy()  # whose small steps cost less
    count = len(shortlist)
    floors = np.concatenate([scales.cpu().numpy()] * (count + 1) + [np.full(len(always), 1e-100)])
    joint.flat[:: len(rows) + 1] += _JITTER * (joint.diagonal() + floors)
    left = joint.copy()
    best = _choose(left, count)
    given = np.concatenate([np.arange(6 * (count + 1), len(rows)), (6 * best[:, None] + np.arange(6)).ravel()])
    gain = np.linalg.solve(joint[given[:, None], given], joint[given, :6]).T
    remaining = (left[:6, :6] + left[:6, :6].T) / 2
    listed = shortlist.tolist()
    return [listed[each - 1] for each in best], covariance.new_tensor(gain.copy()), covariance.new_tensor(remaining)


def compile_loops() -> None:
    """Now, and not within some step of a run."""
    _choose(np.eye(6), 0)


@jit
def _choose(left: np.ndarray, count: int) -> np.ndarray:
    """Among the blocks of six that follow the waypoint's own. `left` is conditioned on them and on the last rows."""
    size, best, pair = 6 * (count + 1), np.zeros(min(PARENTS, count), np.int64), np.empty((12, 12))
    for row in range(len(left) - 1, size - 1, -1):
        _condition(left, row, row)
    for turn in range(len(best)):
        least = np.inf
        for block in range(1, count + 1):
            if block in best[:turn]:
                continue
            for i in range(12):
                for j in range(12):
                    pair[i, j] = left[i + (6 * block - 6) * (i > 5), j + (6 * block - 6) * (j > 5)]
            volume = 0.0
            for row in range(11, -1, -1):
                if row < 6:
                    volume += np.log(max(pair[row, row], 1e-300))
                _condition(pair, row, row)
            if best[turn] == 0 or volume < least:
                least, best[turn] = volume, block
        for row in range(6 * best[turn], 6 * best[turn] + 6):
            _condition(left, row, size)
    return best


@jit
def _condition(covariance: np.ndarray, row: int, size: int) -> None:
    """Condition the first `size` states on one, in place. One that rounding has left without variance tells nothing."""
    if covariance[row, row] > 0:
        explained = covariance[row, :size] / np.sqrt(covariance[row, row])
        for i in range(size):
            for j in range(size):
                covariance[i, j] -= explained[i] * explained[j]
