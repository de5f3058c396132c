"""Turn what users pass to SLAM into float64 tensors in 3-D, or say what is wrong with it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import LARGEST, warn
from ...models.inputs import as_tensor
from ..inputs import read_poses, read_rotations
from ..poses import Pose, increments_along

_LEAP = 10  # times a log's longest step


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

    def without_repeats(self) -> "Recording":
        """A reading that equals the last is one held over by a slow or stuck sensor, unless all are equal."""
        rows = self.present.nonzero()[:, 0]
        held = rows[1:][(self.readings[rows].diff(dim=0) == 0).all(1)]
        return (
            self._replace(readings=self.readings.index_fill(0, held, math.nan)) if len(held) < len(rows) - 1 else self
        )

    def increments(self, body_frame: bool) -> Pose:
        """The (n - 1, 3) translations and (n - 1, 3, 3) turns between rows."""
        return increments_along(self.positions, self.rotations, body_frame)

    def steps(self, increments: Pose, first: Pose | None = None) -> Iterator[tuple[Pose | None, Tensor | None]]:
        """The odometry that leads to each row, and its reading."""
        translations, turns = increments
        for row, present in enumerate(self.present.tolist()):
            yield (translations[row - 1], turns[row - 1]) if row else first, self.readings[row] if present else None


def read_recording(
    positions: Any, orientations: Any, readings: Any, quaternion_order: str | None, device: torch.device | None = None
) -> Recording:
    positions, rotations = read_poses(positions, orientations, quaternion_order, device)
    readings = as_tensor(readings, "readings").detach().to(positions)
    if readings.shape != positions.shape:
        raise ValueError(
            f"readings must be the field's 3 components at each position, {tuple(positions.shape)}, "
            f"not {tuple(readings.shape)}."
        )
    present = (readings.abs() < LARGEST).all(1) & readings.any(1)
    return Recording(positions, rotations, readings.where(present[:, None], math.nan))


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


def read_pose(translation: Any, rotation: Any, quaternion_order: str | None, device: torch.device) -> Pose:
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


def read_odometry(odometry: Any, quaternion_order: str | None, device: torch.device) -> Pose:
    """A pair of a translation and a rotation, or a translation alone."""
    paired = isinstance(odometry, tuple | list) and len(odometry) == 2 and as_tensor(odometry[0], "odometry").dim()
    translation, rotation = odometry if paired else (odometry, None)
    return read_pose(translation, rotation, quaternion_order, device)


def read_reading(reading: Any, device: torch.device) -> Tensor | None:
    """None if it is missing, in whole or in part. Drivers write zeros for a sample that they did not get."""
    if reading is None:
        return None
    values = as_tensor(reading, "reading").detach().to(device, torch.float64)
    if values.dim() == 0 and values.isnan():
        return None
    if values.shape != (3,):
        raise ValueError(
            f"A reading is the field's 3 components in the body frame, not of shape {tuple(values.shape)}."
        )
    components = values.tolist()
    return values if any(components) and all(abs(value) < LARGEST for value in components) else None


def check_start(start: Pose, first_row: Pose) -> None:
    """What `reset` was told, other than the origin and no rotation, must not be dropped for a log's first pose."""
    position, rotation = start
    moved = position.any() and not torch.allclose(position, first_row[0], rtol=1e-7, atol=0)
    turned = not torch.equal(rotation, torch.eye(3).to(rotation)) and (rotation - first_row[1]).abs().max() > 1e-6
    if moved or turned:
        raise ValueError(
            "run() starts at the log's first pose, but reset() was given another. Move the log's poses there, or call "
            "reset() without a pose."
        )


def warn_if_restarted(start: Pose, last_row: Pose, log: Recording, lengthscale: float) -> None:
    """For a log that should go on where the last one ended."""
    leap, steps = log.positions[0].dist(last_row[0]), log.positions.diff(dim=0).norm(dim=1)
    again = all(map(torch.equal, start, (log.positions[0], log.rotations[0]))) and leap > 0
    if again or (leap > lengthscale and (leap > _LEAP * steps).all()):
        warn(
            f"This log starts {'where the first one did, ' * bool(again)}{leap:.3g} from the end of the last. That is "
            "taken as one step of motion. If the odometry was restarted, go on with step() and its increments. To "
            "start anew, call reset() first."
        )


def warn_if_faint(signal_std: float, noise_std: float, fitted: bool) -> None:
    if fitted and signal_std < noise_std / 2:
        warn(
            f"The fit finds anomalies of only {signal_std:.2g} under noise of {noise_std:.2g}, so little drift will be "
            "removed. Check that the magnetometer's axes are those of the orientation, and any values you gave."
        )
