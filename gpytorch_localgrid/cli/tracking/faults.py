"""Faults of a log that a filter would follow without noticing: spikes, jumps and stuck sensors."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..._errors import counted
from ...io.logs import Log
from ...models.base_map import BaseMap
from ...navigation.replay import jumps
from ...navigation.surveyed_map import map_lengthscales
from ...navigation.unsurveyed import FEWEST_READINGS

_SPIKE = 20  # times the range from the first decile to the ninth
_SPIKE_READINGS = 2  # in a row; more are a peak of the field
_STUCK_READINGS, _STUCK_LENGTHS = 20, 3
_OUTSIDE = 2  # lengthscales
_JUMP = 10  # times the speed that nine in ten steps stay below


def without_spikes(log: Log) -> Log:
    """With no map the likelihood is Gaussian, and one wild reading would pass for the noise of all."""
    readings = log.readings.clone()
    for name, values in zip(log.field_names, readings.T, strict=True):
        ordered = values[~values.isnan()].sort().values
        if len(ordered) < FEWEST_READINGS:
            continue
        low, high = ordered[len(ordered) // 10], ordered[-1 - len(ordered) // 10]
        wild = (values < low - _SPIKE * (high - low)) | (values > high + _SPIKE * (high - low))
        present = ~values.isnan()
        kinds, counts = wild[present].unique_consecutive(return_counts=True)
        wild[present] = (kinds & (counts <= _SPIKE_READINGS)).repeat_interleave(counts)
        if high > low and wild.any():
            warnings.warn(
                f"{name} has {counted(int(wild.sum()), 'reading')} far from all others, taken as missing. The first is "
                f"{values[wild][0]:g} at t = {log.times[wild][0]:.15g}.",
                stacklevel=1,
            )
            values[wild] = torch.nan
    return log._replace(readings=readings)


def warn_of_faults(gp: BaseMap[Any], log: Log, search: bool) -> None:
    """For `localize`: jumps, a start outside the map, and stuck sensors."""
    _warn_of_jumps(log, jumps(log.positions))
    if (scales := map_lengthscales(gp)) is None:
        return
    positions = log.positions[:, : len(scales)]
    lengths = positions.new_tensor(scales[: positions.shape[1]])
    if gp.bounds is not None and not search:
        low, high = gp.bounds.to(positions)[:, : len(lengths)]
        beyond = positions[0] - positions[0].clamp(low, high)
        if (beyond / lengths).norm() > _OUTSIDE:
            warnings.warn(
                f"The log starts {beyond.norm():.3g} outside the surveyed area. If its first position is not in the "
                "map's axes, use --search.",
                stacklevel=1,
            )
    for name, values in zip(log.field_names, log.readings.T, strict=True):
        if (rows := _stuck_rows(values, positions / lengths)) is not None:
            warnings.warn(
                f"{name} stays at {values[rows[0]]:g} from t = {log.times[rows[0]]:.15g} to {log.times[rows[-1]]:.15g} "
                "while the odometry moves on. If the sensor was stuck or had no signal, leave those cells empty.",
                stacklevel=1,
            )


def _stuck_rows(values: Tensor, scaled_positions: Tensor) -> Tensor | None:
    """The first stretch of equal readings that spans several lengthscales."""
    rows = (~values.isnan()).nonzero()[:, 0]
    counts = values[rows].unique_consecutive(return_counts=True)[1]
    long = counts >= _STUCK_READINGS
    for end, count in zip(counts.cumsum(0)[long].tolist(), counts[long].tolist(), strict=True):
        low, high = scaled_positions[stretch := rows[end - count : end]].aminmax(dim=0)
        if (high - low).norm() > _STUCK_LENGTHS:
            return stretch
    return None


def warn_of_fast_steps(log: Log, lengthscale: float) -> None:
    """For `slam`, to which only steps beyond a lengthscale matter. A long step is no jump if it also took long."""
    lengths, durations = log.positions.diff(dim=0).norm(dim=1), log.times.diff()
    if not (lengths > lengthscale).any() or not durations.any():
        return
    speeds = lengths / durations.clamp(min=durations[durations > 0].median())
    moving = speeds[speeds > 0].sort().values
    _warn_of_jumps(log, (lengths > lengthscale) & (speeds > _JUMP * moving[int(0.9 * (len(moving) - 1))]))


def _warn_of_jumps(log: Log, leaps: Tensor) -> None:
    """`leaps` marks the steps between rows."""
    if leaps.any():
        row = int(leaps.nonzero()[0])
        warnings.warn(
            f"The odometry jumps {counted(int(leaps.sum()), 'time')}, first by "
            f"{log.positions[row + 1].dist(log.positions[row]):.3g} at t = {log.times[row + 1]:.15g}. That is taken "
            "as motion. If it is a glitch or a restart, take it out of the positions, or split the log there.",
            stacklevel=1,
        )
