"""Odometry in space, whose orientation drifts."""

import math
from typing import Any

import roma
import torch
from torch import Tensor, nn

from ..models.inputs import as_tensor
from ..models.rotations import UNIT_TOLERANCE
from .inputs import check_increments, log_parameter, read_control, read_poses, read_whole
from .particles import moments, normal, uniform


class PoseMotion(nn.Module):
    """The state is (x, y, z, qx, qy, qz, qw), from body to world. The control is a step, and a turn in body axes.

    An estimate's covariance is 6 x 6: of the position, and of small turns about the world's axes.

    Args:
        position_std: of a step's error: one number, or one per world axis. It is learnable, as `log_position_std`.
        rotation_std: likewise, in radians about each world axis. It is learnable, as `log_rotation_std`.
        increments: "body" if steps are in the body's axes, so that an error of heading turns them; or "world".
        dims: 2 for a map over x and y alone.
    """

    def __init__(self, position_std: Any, rotation_std: Any, *, increments: str = "body", dims: int = 3) -> None:
        super().__init__()
        check_increments(increments)
        self.log_position_std = log_parameter(position_std, "position_std", (1, 3))
        self.log_rotation_std = log_parameter(rotation_std, "rotation_std", (1, 3))
        self.increments, self.dims = increments, read_whole(dims, "dims", 2, 3)

    @property
    def position_std(self) -> Tensor:
        """(3,): the deviation of a step's error along each of the world's axes."""
        return self.log_position_std.exp().expand(3)

    @property
    def rotation_std(self) -> Tensor:
        """(3,): that about each of them, in radians."""
        return self.log_rotation_std.exp().expand(3)

    @staticmethod
    def states(positions: Any, orientations: Any, *, quaternion_order: str | None = None) -> Tensor:
        """The (n, 7) states of a log's poses, which are given as for `MagneticSLAM.run`.

        Args:
            positions: (n, 3), or (n, 2) at height 0.
            orientations: body-to-world matrices, quaternions, headings in radians, or None for no rotation.
            quaternion_order: "wxyz" or "xyzw", which quaternions need.

        Raises:
            ValueError: if a pose is not finite, is no rotation, or has a heading that looks like degrees.
        """
        positions, rotations = read_poses(positions, orientations, quaternion_order)
        return torch.cat([positions, roma.rotmat_to_unitquat(rotations)], 1)

    def controls(self, poses: Any) -> Tensor:
        """The (n - 1, 7) controls between (n, 7) `states`: each a step, and a turn as qx, qy, qz, qw."""
        poses = _checked(as_tensor(poses, "poses").double())
        steps, back = poses[:, :3].diff(dim=0), roma.quat_conjugation(poses[:-1, 3:])
        steps = _turned(back, steps) if self.increments == "body" else steps
        return torch.cat([steps, roma.quat_product(back, poses[1:, 3:])], 1)

    def sample(self, states: Tensor, control: Any, generator: torch.Generator) -> Tensor:
        """A successor for each of (n, 7) states, after the `control`, (7,)."""
        control = _checked(read_control(control, states, 7, "a step and a quaternion")[None]).expand(len(states), 7)
        positions, orientations = _checked(states).split([3, 4], 1)
        step = _turned(orientations, control[:, :3]) if self.increments == "body" else control[:, :3]
        shift, turn = normal(states[:, :6], generator).chunk(2, 1)
        positions = positions + step + self.position_std.to(states) * shift
        # To first order, which the normalisation makes a rotation. Unlike the exponential it is smooth at zero.
        error = nn.functional.pad(self.rotation_std.to(states) * turn / 2, (0, 1), value=1.0)
        orientations = roma.quat_product(error, roma.quat_product(orientations, control[:, 3:]))
        return torch.cat([positions, roma.quat_normalize(orientations)], 1)

    def positions(self, states: Tensor) -> Tensor:
        """The map's inputs, (n, dims)."""
        return states[:, : self.dims]

    def rotations(self, states: Tensor) -> Tensor:
        """The (n, 3, 3) matrices from body to world."""
        return roma.unitquat_to_rotmat(states[:, 3:])

    def summarize(self, states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted mean, (7,), and covariance, (6, 6).

        q and -q are one rotation, so all are first given the sign of the heaviest particle's.
        """
        orientations = states[:, 3:]
        signs = torch.where(orientations @ orientations[weights.argmax()] < 0, -1, 1)
        centre = roma.quat_normalize((weights * signs) @ orientations)
        errors = roma.quat_product(orientations, roma.quat_conjugation(centre).expand_as(orientations))
        turns = 2 * torch.where(errors[:, 3:] < 0, -1, 1) * errors[:, :3]
        mean, covariance = moments(torch.cat([states[:, :3], turns], 1), weights)
        return torch.cat([mean[:3], centre]), covariance

    def states_at(self, positions: Tensor, like: Tensor | None, generator: torch.Generator) -> Tensor:
        """The (n, 7) states of a search at (n, dims) positions: any heading, and the tilt of `like`, or level."""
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
