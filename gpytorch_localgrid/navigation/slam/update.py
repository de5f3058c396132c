"""Kalman's update of the waypoint filter, as a correction and a change of the covariance of rank nine.

A turn of the whole world changes no reading. In the errors, it is a direction that depends on the estimates, so the
covariance is carried along when they move, as in an invariant EKF. Otherwise heading would seem observed.
"""

import numpy as np
import torch
from torch import Tensor

from ... import _compiled
from ..poses import cross_matrices
from .core import CORE, EARTH, POSE, POSITION, ROTATION, Innovation

_FIRST = 3 * ROTATION


def kalman_terms(covariance: Tensor, shared: Tensor, innovation: Innovation, body_frame: bool) -> tuple[Tensor, ...]:
    """The (n,) errors, and two (9, n) factors: the first's transpose times the second is added to the covariance.

    Args:
        shared: the reading's covariance with all states.
        body_frame: whether translations are given in it. In world axes they pin the places' orientation.
    """
    parts = covariance[_FIRST:POSE], shared, *innovation
    if all(map(_compiled.applies, parts)):
        rows, with_reading, residual, doubt = (part.contiguous().numpy() for part in parts)
        return tuple(map(torch.from_numpy, _terms(rows, with_reading, residual, doubt, body_frame)))
    factor = torch.linalg.cholesky(innovation.covariance)
    solved = torch.linalg.solve_triangular(factor, torch.cat([innovation.residual[:, None], shared], 1), upper=False)
    gain = solved[:, 1:]
    errors = solved[:, 0] @ gain
    turned = errors.new_ones(len(errors) // 3, 1)
    turned[::2], turned[: CORE // 3] = float(body_frame), 0
    turned[POSITION], turned[EARTH] = float(body_frame), 1
    carried = -cross_matrices(errors.view(-1, 3) * turned).view(-1, 3).T
    with_rotation = parts[0] - gain[:, _FIRST:POSE].T @ gain
    with_rotation = with_rotation + 0.5 * with_rotation[:, _FIRST:POSE] @ carried
    return errors, torch.cat([-gain, carried, with_rotation]), torch.cat([gain, with_rotation, carried])


@_compiled.jit
def _terms(
    rows: np.ndarray, shared: np.ndarray, residual: np.ndarray, doubt: np.ndarray, body_frame: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The twin. `rows` are the rotation's in the covariance, and `doubt` is the residual's covariance."""
    size, factor, white = rows.shape[1], np.linalg.cholesky(doubt), residual.copy()
    errors, left, right = np.zeros(size), np.empty((9, size)), np.zeros((9, size))
    gain, with_rotation, carried = right[:3], right[3:6], right[6:]
    for a in range(3):
        _add(gain[a], 1 / factor[a, a], shared[a])
        for k in range(a):
            _add(gain[a], -factor[a, k] / factor[a, a], gain[k])
            white[a] -= factor[a, k] * white[k]
        white[a] /= factor[a, a]
        _add(errors, white[a], gain[a])
    for first in range(0, size, 3):
        is_place = first == 3 * POSITION or (first >= CORE and first % 6 == 0)
        if body_frame if is_place else first == 3 * EARTH or first >= CORE:
            for a in range(3):
                b, c = first + (a + 1) % 3, first + (a + 2) % 3
                carried[a, b], carried[a, c] = -errors[c], errors[b]
    for a in range(3):
        _add(with_rotation[a], 1.0, rows[a])
        for k in range(3):
            _add(with_rotation[a], -gain[k, _FIRST + a], gain[k])
        own = with_rotation[a, _FIRST:POSE].copy()
        for k in range(3):
            _add(with_rotation[a], 0.5 * own[k], carried[k])
        for j in range(size):
            left[a, j], left[3 + a, j], left[6 + a, j] = -gain[a, j], carried[a, j], with_rotation[a, j]
    return errors, left, right


@_compiled.jit
def _add(total: np.ndarray, weight: float, values: np.ndarray) -> None:
    for j in range(len(total)):
        total[j] += weight * values[j]
