"""Write a trajectory in TUM's format, whose poses are always 3-D."""

import os
from typing import Any

import roma
import torch
from torch import Tensor

from ..models.inputs import as_tensor, name_rows
from .atomic import replacing


def write_tum(
    path: str | os.PathLike[str],
    times: Any,
    positions: Any,
    rotations: Any = None,
    *,
    nanoseconds: Tensor | None = None,
) -> None:
    """A line of ``t x y z qx qy qz qw`` for each of (n,) times, (n, d) positions and (n, d, d) rotations or None.

    `nanoseconds` are the same times as integers, which are then written with all their digits.
    """
    times = as_tensor(times, "times").detach().cpu().double()
    positions = as_tensor(positions, "positions").detach().to(times)
    turns = torch.ones_like(times).reshape(-1, 1, 1) if rotations is None else as_tensor(rotations, "rotations")
    shaped = times.dim() == 1 and positions.dim() == 2 and turns.dim() == 3 and positions.shape[1] <= 3
    if not (shaped and len(times) == len(positions) == len(turns) and turns.shape[1] == turns.shape[2] <= 3):
        raise ValueError("A trajectory takes (n,) times, (n, d) positions and (n, d, d) rotations, with d up to 3.")
    quaternions = roma.rotmat_to_unitquat(padded_rotations(turns.detach().to(times), 3))
    rows = torch.column_stack([times, in_space(positions), torch.where(quaternions[:, 3:] < 0, -1, 1) * quaternions])
    if (bad := ~rows.isfinite().all(1)).any():
        raise ValueError(f"The trajectory is NaN or infinite in {name_rows(bad)}, so {path} was not written.")
    # The shortest digits that read back as the same float64.
    lines = [list(map(repr, row)) for row in (rows + 0.0).tolist()]
    for line, stamp in zip(lines, [] if nanoseconds is None else nanoseconds.tolist(), strict=False):
        line[0] = "{}.{:09}".format(*divmod(stamp, 10**9))
    with replacing(path) as temporary, temporary.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(" ".join(line) + "\n" for line in lines)


def in_space(positions: Tensor) -> Tensor:
    return torch.nn.functional.pad(positions, (0, 3 - positions.shape[-1]))


def padded_rotations(rotations: Tensor, dims: int) -> Tensor:
    full = torch.eye(dims, dtype=rotations.dtype, device=rotations.device).repeat(len(rotations), 1, 1)
    full[:, : rotations.shape[1], : rotations.shape[1]] = rotations
    return full
