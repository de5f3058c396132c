"""The loss of one window of a SLAM log."""

import roma
import torch
from torch import Tensor, nn

from ..navigation.poses import Pose
from ..navigation.slam.core import Innovation
from ..navigation.slam.inputs import Recording
from ..navigation.slam.magnetic_slam import MagneticSLAM
from ..navigation.slam.tracker import Tracker

# Of the Student's t that scores innovations and errors, so that an outlier cannot take over a gradient.
_DEGREES = 20.0


def window_loss(
    slam: MagneticSLAM, log: Recording, steps: Pose, true_positions: Tensor | None, true_rotations: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The loss per row of a new filter that takes these steps, and the errors of the positions whose truth is known."""
    constants = slam._constants()
    rotations = log.rotations if true_rotations is None else true_rotations
    tracker = Tracker(constants, slam._options, log.positions[0], rotations[0])
    estimates, innovations = [], []
    for odometry, reading in log.steps(steps):
        estimates.append(tracker.step(odometry, reading))
        innovations += [tracker.innovation] if tracker.innovation else []
    # Every parameter takes part even in a window without readings, or several processes would fall out of step.
    loss = 0 * (constants.anomaly + constants.noise + constants.odometry_std.sum() + estimates[-1].position.sum())
    if innovations:
        loss = loss + _surprise(Innovation(*map(torch.stack, zip(*innovations, strict=True))))
    errors = log.positions[:0]
    if true_positions is not None and (known := true_positions.isfinite().all(1)).sum() > 1:
        positions = torch.stack([estimate.position for estimate in estimates])[known]
        spreads = torch.stack([estimate.covariance[:3, :3] for estimate in estimates])[known]
        errors = _errors(positions, true_positions[known], constants.body_frame and true_rotations is None)
        floor = (0.01 * constants.lengths.detach()).square().diag()  # no truth is exact
        loss = loss + _surprise(Innovation(errors, spreads + floor))
    return loss / len(estimates), errors.detach()


def _errors(positions: Tensor, truth: Tensor, fit_heading: bool) -> Tensor:
    """Both paths are taken from their first position, since the odometry had drifted before the window began."""
    positions, truth = positions - positions[0], truth - truth[0]
    if fit_heading:
        products = truth[:, :2].T @ positions[:, :2].detach()
        angle = torch.atan2(products[0, 1] - products[1, 0], products.trace())
        truth = truth @ roma.rotvec_to_rotmat(nn.functional.pad(angle[None], (2, 0))).T
    return positions - truth


def _surprise(batch: Innovation) -> Tensor:
    """The summed negative log density, up to a constant."""
    distances = (batch.residual * torch.linalg.solve(batch.covariance, batch.residual)).sum(1)
    return ((_DEGREES + 3) * (distances / _DEGREES).log1p() + batch.covariance.logdet()).sum() / 2
