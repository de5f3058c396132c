"""Odometry in space, whose orientation drifts."""

import math
from typing import Any

import roma
import torch
from torch import Tensor, nn

from ..models.inputs import as_tensor
from ..models.rotations import UNIT_TOLERANCE, as_rotations
from .motion import log_parameter, read_control
from .particles import moments, normal, uniform


class PoseMotion(nn.Module):
    """The state is (x, y, z, qx, qy, qz, qw), from body to world. The control is a step, and a turn in body axes.

    An estimate's covariance is 6 x 6: of the position, and of small turns about the world's axes.

    Args:
        position_std, rotation_std: of a step's error along, and in radians about, the world's axes: one number, or
            three. They are learnable, as `log_position_std` and `log_rotation_std`.
        increments: "body" if steps are in the body's axes, so that an error of heading turns them; or "world".
        dims: 2 for a map over x and y alone.
    """

    def __init__(self, position_std: Any, rotation_std: Any, *, increments: str = "body", dims: int = 3) -> None:
        super().__init__()
        if increments not in ("body", "world") or dims not in (2, 3):
            raise ValueError(f'increments is "body" or "world" and dims 2 or 3, not {increments!r} and {dims!r}.')
        self.log_position_std = log_parameter(position_std, "position_std", (1, 3))
        self.log_rotation_std = log_parameter(rotation_std, "rotation_std", (1, 3))
        self.increments, self.dims = increments, dims

    @staticmethod
    def states(positions: Any, rotations: Any) -> Tensor:
        """(n, 7), from (n, 3) positions and (n, 3, 3) body-to-world matrices."""
        positions, rotations = as_tensor(positions, "positions").double(), as_rotations(rotations, 3).double()
        if positions.shape != (len(rotations), 3) or rotations.dim() != 3:
            raise ValueError("Poses are (n, 3) positions and (n, 3, 3) rotations.")
        return torch.cat([positions, roma.rotmat_to_unitquat(rotations)], 1)

    def controls(self, poses: Any) -> Tensor:
        """The (n - 1, 7) controls between (n, 7) states."""
        poses = _checked(as_tensor(poses, "poses").double())
        steps, back = poses[:, :3].diff(dim=0), roma.quat_conjugation(poses[:-1, 3:])
        steps = _turned(back, steps) if self.increments == "body" else steps
        return torch.cat([steps, roma.quat_product(back, poses[1:, 3:])], 1)

    def sample(self, states: Tensor, control: Any, generator: torch.Generator) -> Tensor:
        control = _checked(read_control(control, states, 7, "a step and a quaternion")[None]).expand(len(states), 7)
        positions, orientations = _checked(states).split([3, 4], 1)
        step = _turned(orientations, control[:, :3]) if self.increments == "body" else control[:, :3]
        shift, turn = normal(states[:, :6], generator).chunk(2, 1)
        positions = positions + step + self.log_position_std.exp().to(states) * shift
        # To first order, which the normalisation makes a rotation. Unlike the exponential it is smooth at zero.
        error = nn.functional.pad(self.log_rotation_std.exp().to(states) * turn / 2, (0, 1), value=1.0)
        orientations = roma.quat_product(error, roma.quat_product(orientations, control[:, 3:]))
        return torch.cat([positions, roma.quat_normalize(orientations)], 1)

    def positions(self, states: Tensor) -> Tensor:
        return states[:, : self.dims]

    def rotations(self, states: Tensor) -> Tensor:
        return roma.unitquat_to_rotmat(states[:, 3:])

    def summarize(self, states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """q and -q are one rotation, so all are first given the sign of the heaviest particle's."""
        orientations = states[:, 3:]
        signs = torch.where(orientations @ orientations[weights.argmax()] < 0, -1, 1)
        centre = roma.quat_normalize((weights * signs) @ orientations)
        errors = roma.quat_product(orientations, roma.quat_conjugation(centre).expand_as(orientations))
        turns = 2 * torch.where(errors[:, 3:] < 0, -1, 1) * errors[:, :3]
        mean, covariance = moments(torch.cat([states[:, :3], turns], 1), weights)
        return torch.cat([mean[:3], centre]), covariance

    def states_at(self, positions: Tensor, like: Tensor | None, generator: torch.Generator) -> Tensor:
        """With any heading, and the tilt of `like`, or level."""
        like = (positions.new_tensor([0, 0, 0, 0, 0, 0, 1]) if like is None else like).expand(len(positions), 7)
        half = math.pi * uniform(positions[:, 0], generator)
        headings = torch.stack([0 * half, 0 * half, half.sin(), half.cos()], 1)
        return torch.cat([positions, like[:, self.dims : 3], roma.quat_product(headings, like[:, 3:])], 1)


def _turned(quaternions: Tensor, vectors: Tensor) -> Tensor:
    return roma.quat_action(quaternions, vectors, is_normalized=True)


def _checked(poses: Tensor) -> Tensor:
    if poses.dim() != 2 or poses.shape[1] != 7 or not ((poses[:, 3:].norm(dim=1) - 1).abs() < UNIT_TOLERANCE).all():
        raise ValueError("A pose or a control of PoseMotion is x, y, z and a unit quaternion qx, qy, qz, qw.")
    return poses
