"""How a robot's state follows from its last one and a control."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..models.inputs import as_tensor
from ..models.rotations import as_rotations
from .inputs import check_radians, log_parameter, read_control
from .particles import moments, normal, uniform
from .poses import wrapped


class MotionModel(Protocol):
    """What `GPLocalize` needs of a motion model. It also uses these methods, if there are any:

    - ``summarize(states, weights)`` gives the estimate (s,) and its covariance, where a weighted mean will not do.
    - ``states_at(positions, like, generator)`` gives states (n, s) at these positions, with all else unknown, for a
      search of the map. ``like`` is the current estimate, or None before there is one.
    - ``rotations(states)`` gives body-to-world matrices. A magnetic map then takes readings in the body frame.
    """

    def sample(self, states: Tensor, control: Any, generator: torch.Generator) -> Tensor:
        """A successor for each of (n, s) states. The generator is on the CPU, whatever the states' device."""

    def positions(self, states: Tensor) -> Tensor:
        """The map's inputs, (n, d)."""


class IncrementMotion(nn.Module):
    """The state is a position, and the control a step in world axes, with Gaussian noise.

    Args:
        std: of a step's error: one number, or one per axis. It is learnable, as `log_std`.
    """

    def __init__(self, std: Any) -> None:
        super().__init__()
        self.log_std = log_parameter(std, "std", (1, 2, 3))

    @property
    def std(self) -> Tensor:
        """The deviation of a step's error: (1,), or (d,) if it was given per axis."""
        return self.log_std.exp()

    def sample(self, states: Tensor, control: Any, generator: torch.Generator) -> Tensor:
        """A successor for each of (n, d) positions, after the step `control`, (d,)."""
        if len(self.log_std) not in (1, states.shape[1]):
            raise ValueError(f"std has {len(self.log_std)} numbers, but a position has {states.shape[1]}.")
        step = read_control(control, states, states.shape[1], "a step along each axis")
        return states + step + self.std.to(states) * normal(states, generator)

    def positions(self, states: Tensor) -> Tensor:
        """The map's inputs, (n, d), which are the states themselves."""
        return states

    def states_at(self, positions: Tensor, like: Tensor | None, generator: torch.Generator) -> Tensor:
        """The states of a search at (n, d) positions, which are those positions."""
        return positions


class OdometryMotion(nn.Module):
    """Thrun's odometry model. The state is (x, y, heading), and the control (first turn, distance, second turn).

    Args:
        alphas: the variance of a turn per squared turn and per squared distance, and that of the distance per squared
            distance and per squared turn. One number stands for all four. They are learnable, as `log_alphas`.
    """

    def __init__(self, alphas: Any) -> None:
        super().__init__()
        self.log_alphas = log_parameter(alphas, "alphas", (1, 4))

    @property
    def alphas(self) -> Tensor:
        """(4,), in the order of the argument."""
        return self.log_alphas.exp().expand(4)

    @staticmethod
    def controls(poses: Any) -> Tensor:
        """The (n - 1, 3) controls between poses. Reversing is a negative distance, and not two half turns.

        Args:
            poses: (n, 3) rows of x, y and heading, in radians from x towards y.

        Raises:
            ValueError: for another shape, or headings that look like degrees.
        """
        poses = as_tensor(poses, "poses").double()
        if poses.dim() != 2 or poses.shape[1] != 3:
            raise ValueError(f"poses must be rows of x, y and heading, not of shape {tuple(poses.shape)}.")
        check_radians(poses[:, 2])
        east, north, turn = poses.diff(dim=0).unbind(1)
        distance = east.hypot(north)
        first = torch.where(distance > 0, wrapped(north.atan2(east) - poses[:-1, 2]), 0)
        backwards = first.abs() > math.pi / 2
        first = torch.where(backwards, wrapped(first + math.pi), first)
        return torch.stack([first, torch.where(backwards, -distance, distance), wrapped(turn - first)], 1)

    def sample(self, states: Tensor, control: Any, generator: torch.Generator) -> Tensor:
        """A successor for each of (n, 3) states, after the `control`, (3,), whose turns are in radians."""
        if states.shape[1] != 3:
            raise ValueError(f"A state of OdometryMotion is x, y and heading, not {states.shape[1]} numbers.")
        control = read_control(control, states, 3, "a turn, a distance and a turn")
        (first, distance, second), (a1, a2, a3, a4) = control.square(), self.alphas.to(states)
        variances = [a1 * first + a2 * distance, a3 * distance + a4 * (first + second), a1 * second + a2 * distance]
        std = torch.stack(variances).clamp(min=torch.finfo(states.dtype).tiny).sqrt()  # at 0 the root has no slope
        first, distance, second = (control + std * normal(states, generator)).unbind(1)
        x, y, course = states[:, 0], states[:, 1], states[:, 2] + first
        return torch.stack([x + distance * course.cos(), y + distance * course.sin(), wrapped(course + second)], 1)

    def positions(self, states: Tensor) -> Tensor:
        """The map's inputs, (n, 2)."""
        return states[:, :2]

    def rotations(self, states: Tensor) -> Tensor:
        """The (n, 2, 2) matrices from body to world."""
        return as_rotations(states[:, 2], 2)

    def summarize(self, states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted mean, (3,), and covariance, (3, 3). Headings are averaged around their circular mean."""
        centre = torch.atan2(weights @ states[:, 2].sin(), weights @ states[:, 2].cos())
        mean, covariance = moments(torch.column_stack([states[:, :2], wrapped(states[:, 2] - centre)]), weights)
        return torch.cat([mean[:2], wrapped(mean[2:] + centre)]), covariance

    def states_at(self, positions: Tensor, like: Tensor | None, generator: torch.Generator) -> Tensor:
        """The (n, 3) states of a search at (n, 2) positions, with any heading."""
        return torch.column_stack([positions, math.pi * (2 * uniform(positions[:, 0], generator) - 1)])


def check_motion(motion: Any) -> None:
    if isinstance(motion, type):
        raise TypeError(f"motion must be an instance, as in {motion.__name__}(...), and not the class.")
    if not (hasattr(motion, "sample") and hasattr(motion, "positions")):
        raise TypeError(f"motion must have the methods sample and positions, which a {type(motion).__name__} lacks.")


def summarize(motion: MotionModel, states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    return getattr(motion, "summarize", moments)(states, weights)
