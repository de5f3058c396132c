"""The odometry's errors: those given, and otherwise those that the log suggests."""

from typing import Any

from ...io.logs import Log
from ...io.trajectories import padded_rotations
from ...navigation.replay import default_position_std, default_rotation_std
from ..options import odometry, parsing

_USUAL_INTERVAL = 0.05  # seconds


def motion_options(
    log: Log, position: str | None, rotation: str | None, increments: str | None, *, by_rate: bool = False
) -> dict[str, Any]:
    """What was not given comes from the log, and is printed.

    With `by_rate`, the assumed error of a turn shrinks in a fast log, as a random walk's steps do.
    """
    dims = log.positions.shape[1]
    shifts = odometry.position_std(position, dims) or _assumed("--position-std", default_position_std(log.positions))
    found: dict[str, Any] = {"position_std": shifts + [0.0] * (3 - dims)}
    if log.rotations is None:
        given = {"--rotation-std": rotation, "--increments body": increments == "body"}
        parsing.refuse(given, "a log with orientations", "this one has neither qw, qx, qy, qz nor a heading")
        return found
    turns = odometry.rotation_std(rotation, dims)
    if turns is None:
        interval = float(log.times[-1] - log.times[0]) / max(len(log.times) - 1, 1)
        share = interval / _USUAL_INTERVAL if by_rate and 0 < interval < _USUAL_INTERVAL else 1
        turns = [turn * share**0.5 for turn in default_rotation_std(padded_rotations(log.rotations, 3))]
        _assumed("--rotation-std", turns if dims == 3 else turns[2:])
    return found | {"rotation_std": turns, "increments": str(increments or "body")}


def _assumed(option: str, values: list[float]) -> list[float]:
    shown = [value * (value > 1e-9 * max(values)) for value in values]  # the rest is rounding
    print(f"Assuming {option} {','.join(f'{value:.3g}' for value in shown)}.")
    return values
