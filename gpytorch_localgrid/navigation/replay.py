"""Follow a whole log of odometry poses and readings."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.base_map import BaseMap
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from .gp_localize import GPLocalize
from .motion import IncrementMotion
from .pose_motion import PoseMotion
from .surveyed import SurveyedObservation

_SLIP = 0.1  # of a step: the least error to assume
_JUMP = 30  # times a long step
_MOST_WHITE = 0.6  # of the variance of the errors; the field's own curvature looks like white noise too
_HEADING_STD, _TILT_STD = 0.005, 0.001


class Track(NamedTuple):
    """With a row for each of the log's."""

    positions: Tensor  # (n, d)
    rotations: Tensor | None  # (n, 3, 3)
    spreads: Tensor  # (n,): the root of the position's total variance
    effective_shares: Tensor  # (n,): the effective sample size over the number of particles
    lost: Tensor  # (n,) booleans
    recoveries: int


def jumps(positions: Tensor) -> Tensor:
    """(n - 1,): which steps are far longer than the ninth decile of those that move, and than those around them."""
    lengths = positions.diff(dim=0).norm(dim=1)
    moving = lengths[lengths > 0].sort().values
    if not len(moving):
        return lengths > 0
    around = torch.nn.functional.pad(lengths, (3, 3)).unfold(0, 7, 1).sort(1).values[:, 3]  # the median of seven
    return lengths > _JUMP * around.maximum(moving[int(0.9 * (len(moving) - 1))])


def default_position_std(positions: Tensor) -> list[float]:
    """On each axis, from how much successive steps differ, and from their length."""
    steps = positions.diff(dim=0)
    steps = steps[steps.any(1) & ~jumps(positions)]  # neither a standstill nor a jump tells the errors on the way
    if not len(steps):
        return [0.0] * positions.shape[1]
    lengths = steps.square().mean(0).sqrt()
    lengths[:2] = lengths[:2].norm()  # a robot that drives along x can slip along y
    # For independent errors this is one and a half deviations, which leaves room for a bias.
    jitter = 4 / 3 * steps.diff(dim=0).abs().mean(0).nan_to_num()
    return jitter.hypot(_SLIP * lengths).tolist()


def default_rotation_std(rotations: Tensor) -> list[float]:
    """About x, y and z. A sensor that never tilts is taken to have no error of tilt."""
    tilts = bool((rotations[:, 2] - rotations[0, 2]).abs().max() > 1e-6)
    return [_TILT_STD * tilts, _TILT_STD * tilts, _HEADING_STD]


@torch.no_grad()
def observation_for(
    gp: BaseMap[Any], readings: Tensor, turning: bool, noise_std: list[float] | None = None
) -> SurveyedObservation:
    """A sensor's white noise averages out, so the larger its share of the error, the more each reading counts."""
    observation = SurveyedObservation(gp, noise_std=noise_std)
    if turning and isinstance(gp, MagneticFieldGP):
        readings = readings.norm(dim=1, keepdim=True)
    if len(readings) > 2:
        # The second differences of white noise have 6 times its variance, and their median square is 0.455 of that.
        white = torch.stack([field.nanmedian() for field in readings.diff(2, dim=0).square().T]) / (6 * 0.455)
        share = (white / observation.noise_std.to(white).square()).nan_to_num().clamp(max=_MOST_WHITE).mean()
        observation.log_correlation_length.add_(math.log(1 - float(share)))
    return observation


def replay(
    gp: BaseMap[Any], positions: Tensor, rotations: Tensor | None, readings: Tensor, *,
    position_std: list[float], rotation_std: list[float] | None = None, increments: str = "body",
    noise_std: list[float] | None = None, search: bool = False, progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Track:  # fmt: skip
    """From the first pose, or with `search` from anywhere. A 2-D map leaves a third coordinate to the odometry.

    With rotations, which are (n, 3, 3), positions are 3-D. `options` are for `GPLocalize`.
    """
    dims = gp._shape()[0] or positions.shape[1]
    positions, readings = positions.to(gp._device()), readings.to(gp._device())
    motion: IncrementMotion | PoseMotion
    if rotations is None:
        motion, poses = IncrementMotion(position_std[:dims]), positions[:, :dims]
        controls = poses.diff(dim=0, prepend=poses[:1])
    else:
        motion = PoseMotion(position_std, rotation_std, increments=increments, dims=dims)
        poses = motion.states(positions, rotations.to(positions))
        controls = motion.controls(torch.cat([poses[:1], poses]))
    fields = observation_for(gp, readings, rotations is not None, noise_std) if gp.num_points else gp
    localizer = GPLocalize(fields, motion, poses[0], **options)
    if search:
        localizer.search()

    states, figures = torch.empty_like(poses), positions.new_empty(len(poses), 3)
    for row, (control, reading) in enumerate(zip(controls, readings, strict=True)):
        count = len(localizer.states)
        states[row], covariance, size = localizer.step(control, reading)
        spread = float(covariance.diagonal()[:dims].sum().sqrt())
        figures[row] = figures.new_tensor([spread, min(size / count, 1), localizer.lost])
        if progress:
            progress(row + 1, len(poses))
    path = torch.cat([states[:, :dims], positions[:, dims:]], 1)
    turns = motion.rotations(states) if isinstance(motion, PoseMotion) else None
    return Track(path, turns, figures[:, 0], figures[:, 1], figures[:, 2] > 0, localizer.num_recoveries)
