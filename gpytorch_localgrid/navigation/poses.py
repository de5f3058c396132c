"""The algebra of poses. A rotation takes the body's axes to the world's."""

import math

import torch
from torch import Tensor

# Positions (..., 3) and rotation matrices (..., 3, 3); or the translations and turns between two poses.
Pose = tuple[Tensor, Tensor]

_GENERATORS = torch.tensor(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]],
    dtype=torch.float64,
    device="cpu",
)


def cross_matrices(vectors: Tensor) -> Tensor:
    """(..., 3) -> (..., 3, 3): the matrices of the cross products with them."""
    return (vectors @ _GENERATORS.to(vectors)).unflatten(-1, (3, 3))


def increments(before: Pose, after: Pose, body_frame: bool) -> Pose:
    """The translations, along the axes of the body before or of the world, and the turns in that body's axes.

    Sums of products, and not `matmul`, so that one step rounds as it does among many.
    """
    steps, rotations = after[0] - before[0], before[1]
    turns = (rotations[..., None] * after[1][..., None, :]).sum(-3)
    return (rotations * steps[..., None]).sum(-2) if body_frame else steps, turns


def increments_along(positions: Tensor, rotations: Tensor, body_frame: bool) -> Pose:
    """The n - 1 between n successive poses."""
    return increments((positions[:-1], rotations[:-1]), (positions[1:], rotations[1:]), body_frame)


def dead_reckoned(start: Pose, steps: Pose, body_frame: bool) -> Pose:
    """The n + 1 poses that have these n `increments` between them."""
    positions, rotations = [start[0]], [start[1]]
    for translation, turn in zip(*steps, strict=True):
        positions.append(positions[-1] + (rotations[-1] @ translation if body_frame else translation))
        rotations.append(rotations[-1] @ turn)
    return torch.stack(positions), torch.stack(rotations)


def wrapped(angles: Tensor) -> Tensor:
    """From -pi to pi."""
    return (angles + math.pi) % (2 * math.pi) - math.pi
