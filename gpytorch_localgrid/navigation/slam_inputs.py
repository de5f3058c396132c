"""Turn what users pass to SLAM into float64 tensors in 3-D, or say what is wrong with it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..models.inputs import LARGEST, as_tensor, name_rows
from ..models.rotations import as_rotations


class Recording(NamedTuple):
    """Poses from odometry alone, (n, 3) and (n, 3, 3), and (n, 3) readings, which are NaN where missing."""

    positions: Tensor
    rotations: Tensor
    readings: Tensor

    @property
    def present(self) -> Tensor:
        return self.readings.isfinite().all(1)

    def part(self, rows: slice | Tensor) -> "Recording":
        return Recording(*(values[rows] for values in self))

    def increments(self, body_frame: bool) -> tuple[Tensor, Tensor]:
        """The (n - 1, 3) translations and (n - 1, 3, 3) turns between rows."""
        return increments(self.positions[:-1], self.rotations[:-1], self.positions[1:], self.rotations[1:], body_frame)

    def steps(
        self, increments: tuple[Tensor, Tensor], first: tuple[Tensor, Tensor] | None = None
    ) -> Iterator[tuple[tuple[Tensor, Tensor] | None, Tensor | None]]:
        """The odometry that leads to each row, and its reading."""
        translations, turns = increments
        for row, present in enumerate(self.present.tolist()):
            yield (translations[row - 1], turns[row - 1]) if row else first, self.readings[row] if present else None


def increments(
    positions: Tensor, rotations: Tensor, next_positions: Tensor, next_rotations: Tensor, body_frame: bool
) -> tuple[Tensor, Tensor]:
    """Sums of products, and not `matmul`, so that one step rounds as it does among many."""
    steps = next_positions - positions
    turns = (rotations[..., None] * next_rotations[..., None, :]).sum(-3)
    return (rotations * steps[..., None]).sum(-2) if body_frame else steps, turns


def read_recording(
    positions: Any, orientations: Any, readings: Any, quaternion_order: str | None, device: torch.device | None = None
) -> Recording:
    positions = as_tensor(positions, "positions").detach().to(device, torch.float64)
    readings = as_tensor(readings, "readings").detach().to(positions)
    if positions.dim() != 2 or positions.shape[1] not in (2, 3) or readings.shape != (len(positions), 3):
        raise ValueError(
            "SLAM takes (n, 3) or (n, 2) positions and (n, 3) readings, not "
            f"{tuple(positions.shape)} and {tuple(readings.shape)}."
        )
    if (bad := ~(positions.abs() < LARGEST).all(1)).any():
        raise ValueError(f"positions are NaN or infinite in {name_rows(bad)}. Only readings may be missing.")
    rotations = read_rotations(orientations, quaternion_order, positions)
    if orientations is not None and rotations.shape != (len(positions), 3, 3):
        raise ValueError(f"There are {len(positions):,} positions, but {rotations.numel() // 9:,} orientations.")
    readings = readings.where((readings.abs() < LARGEST).all(1, keepdim=True), math.nan)
    return Recording(pad(positions, (0, 3 - positions.shape[1])), rotations.expand(len(positions), 3, 3), readings)


def read_truth(positions: Any, orientations: Any, quaternion_order: str | None, log: Recording) -> dict[str, Tensor]:
    """Those that are given, as "true_positions", NaN where unknown, and "true_rotations"."""
    truth = {}
    if positions is not None:
        values = as_tensor(positions, "true_positions").detach().to(log.positions)
        if values.shape not in ((len(log.positions), 2), log.positions.shape):
            raise ValueError(
                f"true_positions must be one for each of {len(log.positions):,} rows, not {tuple(values.shape)}."
            )
        truth["true_positions"] = torch.cat([values, log.positions[:, values.shape[1] :]], 1)
    if orientations is not None:
        truth["true_rotations"] = read_rotations(orientations, quaternion_order, log.positions)
        if truth["true_rotations"].shape != log.rotations.shape:
            raise ValueError(f"true_orientations must be one for each of {len(log.positions):,} rows.")
    return truth


def read_rotations(orientations: Any, quaternion_order: str | None, like: Tensor) -> Tensor:
    """(..., 3, 3) from matrices, quaternions, headings, or None for no rotation."""
    identity = torch.eye(3, dtype=like.dtype, device=like.device)
    if orientations is None:
        return identity
    values = as_tensor(orientations, "orientations").detach().to(like)
    one_quaternion = values.shape == (4,) and like.dim() == 1
    if quaternion_order is not None or one_quaternion or (values.dim() > 1 and values.shape[-1] > 2):
        return as_rotations(values, 3, quaternion_order)
    return pad(as_rotations(values, 2), (0, 1, 0, 1)) + identity[2].diag()


def read_pose(
    translation: Any, rotation: Any, quaternion_order: str | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    """One pose, or one change of pose: (3,) and (3, 3)."""
    vector = as_tensor(translation, "A position or translation").detach().to(device, torch.float64)
    if vector.shape not in ((2,), (3,)) or not all(abs(value) < LARGEST for value in vector.tolist()):
        raise ValueError(f"A position or translation is 2 or 3 finite numbers, not {vector.tolist()}.")
    matrix = read_rotations(rotation, quaternion_order, vector)
    if matrix.shape != (3, 3):
        raise ValueError(
            "A rotation is one matrix, one quaternion with its quaternion_order, or one angle about z, not "
            f"{matrix.numel() // 9} of them."
        )
    return pad(vector, (0, 3 - len(vector))), matrix


def read_odometry(odometry: Any, quaternion_order: str | None, device: torch.device) -> tuple[Tensor, Tensor]:
    """A pair of a translation and a rotation, or a translation alone."""
    paired = isinstance(odometry, tuple | list) and len(odometry) == 2 and as_tensor(odometry[0], "odometry").dim()
    translation, rotation = odometry if paired else (odometry, None)
    return read_pose(translation, rotation, quaternion_order, device)


def read_reading(reading: Any, device: torch.device) -> Tensor | None:
    """None if it is missing, in whole or in part."""
    if reading is None:
        return None
    values = as_tensor(reading, "reading").detach().to(device, torch.float64)
    if values.shape != (3,):
        raise ValueError(
            f"A reading is the field's 3 components in the body frame, not of shape {tuple(values.shape)}."
        )
    return values if all(abs(value) < LARGEST for value in values.tolist()) else None
