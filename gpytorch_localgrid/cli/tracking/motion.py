"""The odometry's errors: those given, and otherwise those that the log suggests."""

from typing import Any

from ...io.logs import Log
from ...io.trajectories import padded_rotations
from ...navigation.replay import default_position_std, default_rotation_std
from ..options import odometry, parsing


def motion_options(log: Log, position: str | None, rotation: str | None, increments: str | None) -> dict[str, Any]:
    """For `replay`. What was not given comes from the log, and is printed."""
    dims = log.positions.shape[1]
    shifts = odometry.position_std(position, dims) or _assumed("--position-std", default_position_std(log.positions))
    found: dict[str, Any] = {"position_std": shifts + [0.0] * (3 - dims)}
    if log.rotations is None:
        given = {"--rotation-std": rotation, "--increments body": increments == "body"}
        parsing.refuse(given, "a log with orientations", "this one has neither qw, qx, qy, qz nor a heading")
        return found
    turns = odometry.rotation_std(rotation, dims)
    if turns is None:
        turns = default_rotation_std(padded_rotations(log.rotations, 3))
        _assumed("--rotation-std", turns if dims == 3 else turns[2:])
    return found | {"rotation_std": turns, "increments": str(increments or "body")}


def _assumed(option: str, values: list[float]) -> list[float]:
    shown = [value * (value > 1e-9 * max(values)) for value in values]  # the rest is rounding
    print(f"Assuming {option} {','.join(f'{value:.3g}' for value in shown)}.")
    return values
