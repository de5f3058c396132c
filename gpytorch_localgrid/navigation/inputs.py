"""The checks of poses, deviations and counts that SLAM and localization share."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._errors import LARGEST
from ..models.inputs import as_tensor, name_rows, warn_if_coarse
from ..models.rotations import as_rotations
from .poses import Pose


def read_poses(
    positions: Any, orientations: Any, quaternion_order: str | None, device: torch.device | None = None
) -> Pose:
    """(n, 3) and (n, 3, 3) in float64, from positions in a plane or in space, and what `read_rotations` takes."""
    positions = as_tensor(positions, "positions").detach().to(device, torch.float64)
    if positions.dim() != 2 or positions.shape[1] not in (2, 3):
        raise ValueError(f"positions must have the shape (n, 3) or (n, 2), not {tuple(positions.shape)}.")
    if not len(positions):
        raise ValueError("The log has no rows.")
    if (bad := ~(positions.abs() < LARGEST).all(1)).any():
        raise ValueError(f"positions are NaN or infinite in {name_rows(bad)}. Only readings may be missing.")
    rotations = read_rotations(orientations, quaternion_order, positions)
    if orientations is not None and rotations.shape != (len(positions), 3, 3):
        raise ValueError(f"There are {len(positions):,} positions, but {rotations.numel() // 9:,} orientations.")
    return pad(positions, (0, 3 - positions.shape[1])), rotations.expand(len(positions), 3, 3)


def read_rotations(orientations: Any, quaternion_order: str | None, like: Tensor) -> Tensor:
    """(..., 3, 3) from matrices, quaternions, headings, or None for no rotation."""
    identity = torch.eye(3, dtype=like.dtype, device=like.device)
    if orientations is None:
        return identity
    values = as_tensor(orientations, "orientations").detach().to(like)
    one_quaternion = values.shape == (4,) and like.dim() == 1
    if quaternion_order is not None or one_quaternion or (values.dim() > 1 and values.shape[-1] > 2):
        return as_rotations(values, 3, quaternion_order)
    rotations = pad(as_rotations(values, 2), (0, 1, 0, 1)) + identity[2].diag()
    if values.shape[-2:] != (2, 2):
        check_radians(values.flatten())
    return rotations


def check_radians(headings: Tensor) -> None:
    """For (n,) successive ones. Radians pass a full turn only if they are never wrapped, and then they do not leap."""
    if len(headings) > 1 and headings.abs().max() > 2.01 * math.pi and headings.diff().abs().max() > math.pi / 2:
        raise ValueError(f"The headings reach {headings.abs().max():.4g}, which looks like degrees. Give radians.")


def check_increments(increments: Any) -> None:
    if increments not in ("body", "world"):
        raise ValueError(f'increments must be "body" or "world", not {increments!r}.')


def read_whole(value: Any, name: str, least: int, most: int | None = None) -> int:
    if not isinstance(value, Integral) or int(value) < least or (most is not None and int(value) > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def read_seed(seed: Any) -> int:
    return read_whole(seed, "seed", 0, 2**63 - 1)


def log_parameter(values: Any, name: str, counts: tuple[int, ...]) -> nn.Parameter:
    """As a logarithm, a scale stays positive and learns at the same rate in any unit. Zero stays zero."""
    values = as_tensor(values, name).detach().double()
    if values.dim() > 1 or values.numel() not in counts or not ((values >= 0) & (values < LARGEST)).all():
        sizes = " or ".join(map(str, sorted(set(counts))))
        raise ValueError(f"{name} takes {sizes} finite numbers that are not negative, not {values.tolist()}.")
    return nn.Parameter(values.reshape(-1).log())


def read_control(control: Any, states: Tensor, size: int, meaning: str) -> Tensor:
    values = torch.atleast_1d(as_tensor(control, "control")).to(states)
    if values.shape != (size,) or not (values.abs() < LARGEST).all():
        raise ValueError(f"control must be {size} finite numbers, {meaning}, not {values.tolist()}.")
    return values


def warn_if_rounded(positions: Tensor, given: torch.dtype, lengthscale: float | None) -> None:
    """For positions that came in the precision `given`, and are NaN where unknown."""
    if lengthscale is not None:
        warn_if_coarse(float(positions.detach().nan_to_num().abs().max()), torch.finfo(given).eps, lengthscale / 2)
