"""Describe one waypoint of a Gaussian by the few others that tell most about it."""

import numpy as np
import torch
from torch import Tensor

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
    joint = covariance.index_select(0, rows).index_select(1, rows).cpu().numpy()  # whose small steps cost less
    count = len(shortlist)
    floors = np.r_[np.tile(scales.cpu().numpy(), count + 1), np.full(len(always), 1e-100)]
    joint += np.diag(_JITTER * (joint.diagonal() + floors))
    given = np.arange(6 * (count + 1), len(rows))
    left, chosen = _given(joint, given)[: -len(always), : -len(always)], []
    open_ = np.arange(1, count + 1)
    for _ in range(min(PARENTS, count)):
        blocks = left.reshape(count + 1, 6, count + 1, 6)
        shared = blocks[open_, :, 0]
        after = blocks[0, :, 0] - shared.swapaxes(1, 2) @ np.linalg.solve(blocks[open_, :, open_], shared)
        best = open_[np.linalg.slogdet(after)[1].argmin()]
        theirs = 6 * best + np.arange(6)
        left, given, open_ = _given(left, theirs), np.r_[given, theirs], open_[open_ != best]
        chosen.append(int(shortlist[int(best) - 1]))
    gain = np.linalg.solve(joint[given][:, given], joint[given, :6]).T
    remaining = (left[:6, :6] + left[:6, :6].T) / 2
    return chosen, covariance.new_tensor(gain.copy()), covariance.new_tensor(remaining)


def _given(covariance: np.ndarray, rows: np.ndarray) -> np.ndarray:
    explained = np.linalg.inv(np.linalg.cholesky(covariance[rows][:, rows])) @ covariance[rows]
    return covariance - explained.T @ explained
