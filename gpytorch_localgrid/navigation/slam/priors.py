"""The priors of a filter's constant states that follow from a log: of the sensor's bias, and the odometry's drift."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._errors import warn
from .inputs import Recording

DRIFT = 0.1
# Rows per lengthscale, up to which `DRIFT` holds.
_USUAL_ROWS = 20
# In radians, RMS. An axis whose direction varies less does not show its bias above the doubt about the tilt.
_LEAST_TURN = math.radians(5)
_RUNAWAY = 0.25  # of the readings' size


def priors_for(recording: Recording, lengthscale: float) -> dict[str, Any]:
    """Options of `MagneticSLAM`."""
    axis = _steady_axis(recording.rotations)
    bias_std = None if axis is None else _pinned(axis)
    return {"bias_std": bias_std, "drift": DRIFT * _rate_factor(recording.positions, lengthscale)}


def warn_if_bias_ran_away(recording: Recording, bias: Tensor) -> None:
    axis = _steady_axis(recording.rotations)
    if axis is not None and bias[axis].abs() > _RUNAWAY * recording.readings.norm(dim=1).nanmedian():
        warn(
            f"The sensor hardly tilts in this log, so its bias of {bias[axis]:.3g} along {'xyz'[axis]} is in doubt, "
            f"and the map's field with it. Build the filter with from_log, or with bias_std={_pinned(axis)}."
        )


def _pinned(axis: int) -> list[float | None]:
    return [0.0 if own == axis else None for own in range(3)]


def _steady_axis(rotations: Tensor) -> int | None:
    """The body axis nearest to the only one that the sensor turns about, as on level ground.

    Along that, the bias cannot be told from Earth's field. Left free, the two run away in opposite directions, since
    a stronger field lets smaller tilts explain the residuals.
    """
    _, lengths, directions = torch.linalg.svd(rotations.mean(0))
    steady = lengths > math.cos(_LEAST_TURN)
    return int(directions[0].abs().argmax()) if steady.sum() == 1 else None


def _rate_factor(positions: Tensor, lengthscale: float) -> float:
    """Split a step into k, and each part has 1 / k of its drift but 1 / sqrt(k) of its noise."""
    steps = positions.diff(dim=0).norm(dim=1)
    if not steps.any():
        return 1.0
    return math.sqrt(min(_USUAL_ROWS * steps[steps > 0].mean().item() / lengthscale, 1.0))
