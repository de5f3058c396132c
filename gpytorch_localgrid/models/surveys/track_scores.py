"""The held-out error of a map whose neighbouring rows share errors, along a track or within a pose."""

from typing import Any

import numpy as np
import torch

from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...likelihoods.pose_errors import error_loadings
from ..coupled.coupled_map import CoupledMap
from ..coupled.magnetic_field_gp import MagneticFieldGP
from ..coupled.pose_batches import pose_middles
from .surveying import Measurements, scores

_RUNS, _MOST_HELD, _MOST_SCORED = 16, 20_000, 1500


def held_out_poses(gp: CoupledMap, poses: np.ndarray) -> tuple[int, np.ndarray]:
    """The poses in a run, and the rows of about a tenth of the poses, which are numbered from 0 as they came.

    A magnetometer's errors stay alike for long, so its runs are as long as leaves enough of them.
    """
    count = int(poses.max()) + 1
    total = min(count // 10, max(_MOST_HELD * count // len(poses), _RUNS))
    run = max(total // _RUNS, 1) if isinstance(gp, MagneticFieldGP) else 1
    chosen = np.random.default_rng(0).choice(count // run, total // run, replace=False)
    rows = np.flatnonzero(np.isin(poses // run, chosen))
    return run, rows if len(rows) >= 10 and total >= 3 else rows[:0]


def pose_scores(gp: CoupledMap, rows: Measurements, poses: np.ndarray) -> dict[str, Any]:
    """`scores`. These rows' own poses are as uncertain as the others, so their error bars allow for that."""
    assert gp._content and gp._content.fixed.noise
    noise = gp._content.fixed.noise[0] if rows.noise is None else rows.noise.reshape(len(rows.x), -1)
    noise = noise + _from_poses(gp, rows.x, poses)
    some = np.random.default_rng(0).permutation(len(rows.x))[:_MOST_SCORED]
    return scores(gp, rows.x[some], rows.y[some], noise[some])


@torch.no_grad()
def _from_poses(gp: CoupledMap, x: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """The variances that the errors of their poses add to readings at x."""
    if not isinstance(likelihood := gp.likelihood, NoisyInputLikelihood):
        return np.zeros((len(x), 1))
    points, numbers = torch.from_numpy(x), torch.from_numpy(poses)
    arms = points - pose_middles(points, numbers, int(poses.max()) + 1)[numbers]
    values = gp(points).mean[:, None] if isinstance(gp, MagneticFieldGP) else None
    covariances = likelihood.input_covar, likelihood.orientation_covar
    return (
        error_loadings(gp._jacobians(points)[:, None], arms[:, None], values, *covariances).square().sum((1, 3)).numpy()
    )
