"""The steps of `localgrid localize`: matching a log to a map, and reporting on the result."""

import warnings
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._errors import counted
from ..io.logs import Log, MissingColumnsError, in_space, padded_rotations, read_log
from ..io.survey import Columns
from ..models.base_map import BaseMap
from ..models.hyperparameters import noise_variances
from ..models.magnetic_field_gp import MagneticFieldGP
from ..models.online_pitc import OnlinePITC
from ..models.surveying import shortest_lengths
from ..navigation.replay import Track, default_position_std, default_rotation_std
from ..navigation.surveyed import check_map
from ..navigation.unsurveyed import online_fields
from ..plot.paths import Samples, paths_figure
from . import odometry, options, steps
from .console import progress


def read(log_file: Path, map_file: Path | None, target: str | None, device: str) -> tuple[BaseMap[Any], Log]:
    """The surveyed map, or an empty one fitted to the log."""
    if map_file is None:
        place, log = steps.usable_device(device), read_log(log_file, options.names(target, "--target"))
        _describe(log, log_file, magnetic=False)
        with progress("Fitting"):
            return online_fields(log.positions.to(place), log.readings.to(place)), log

    gp: Any = steps.open_map(map_file, device)
    check_map(gp)
    columns = steps.renamed(gp, None, target, None)
    holds = f"{map_file} maps {', '.join(Columns.of(gp).targets)} over {', '.join(columns.inputs)}"
    axes = [name.lower().removeprefix("p") for name in columns.inputs]
    if len(axes) > 3 or (set(axes) <= set("xyz") and axes != list("xyz")[: len(axes)]):
        raise ValueError(f"{holds}, but a log's positions are x, y and z in that order. Map them in that order.")
    try:
        log = read_log(log_file, columns.targets, columns.inputs)
    except MissingColumnsError as error:
        raise ValueError(f"{holds}, but {error} Readings under other names can be given with --target.") from None
    if log.positions.shape[1] < len(axes) and not _is_one_floor(gp):
        raise ValueError(f"{holds}, but the positions of {log_file} are {log.positions.shape[1]}-D. Add the column pz.")
    if len(axes) == 1 and log.rotations is not None:
        raise ValueError(f"{holds}, a line, but {log_file} has orientations. Remove those columns.")
    if Columns.of(gp).quaternion and log.rotations is None:
        warnings.warn(
            f"Unlike the survey, {log_file} has no qw, qx, qy, qz: readings are taken as in world axes.", stacklevel=1
        )
    _describe(log, log_file, magnetic=isinstance(gp, MagneticFieldGP))
    return gp, log


def _is_one_floor(gp: Any) -> bool:
    """Whether a 3-D map is so flat that a log without heights can be placed in it."""
    flat = gp.bounds.shape[1] == 3 and not isinstance(gp, OnlinePITC)
    return flat and float(gp.bounds[1, 2] - gp.bounds[0, 2]) < shortest_lengths(gp)[2] / 2


def _describe(log: Log, path: Path, magnetic: bool) -> None:
    if log.readings.isnan().all():
        raise ValueError(f"{path} holds no readings, only poses. Add a column for each field that was measured.")
    missing = int(log.readings.isnan().sum())
    blanks = f", with {counted(missing, 'value')} missing" if missing else ""
    print(f"Read {counted(len(log.times), 'row')} of {', '.join(log.field_names)}{blanks}.")
    if log.rotations is not None and not magnetic and {"x", "y"} <= {name[-1].lower() for name in log.field_names}:
        warnings.warn(
            "These readings are taken not to turn with the sensor. For a magnetometer's body-frame readings, use a map "
            "made with --kernel curl-free, or localgrid slam.",
            stacklevel=1,
        )


def motion_options(log: Log, position: str | None, rotation: str | None, increments: str | None) -> dict[str, Any]:
    """For `replay`. What was not given comes from the log, and is printed."""
    dims = log.positions.shape[1]
    shifts = odometry.position_std(position, dims) or _assumed("--position-std", default_position_std(log.positions))
    found: dict[str, Any] = {"position_std": shifts + [0.0] * (3 - dims)}
    if log.rotations is None:
        given = {"--rotation-std": rotation, "--increments body": increments == "body"}
        options.refuse(given, "a log with orientations", "this one has neither qw, qx, qy, qz nor a heading")
        return found
    turns = odometry.rotation_std(rotation, dims)
    if turns is None:
        turns = default_rotation_std(padded_rotations(log.rotations, 3))
        _assumed("--rotation-std", turns if dims == 3 else turns[2:])
    return found | {"rotation_std": turns, "increments": str(increments or "body")}


def _assumed(option: str, values: list[float]) -> list[float]:
    print(f"Assuming {option} {','.join(f'{value:.3g}' for value in values)}.")
    return values


def noise_std(gp: BaseMap[Any], text: str | None, fields: list[str]) -> list[float] | None:
    if text is None and noise_variances(gp.likelihood) is None:
        raise ValueError("The map's measurements each had a noise of their own. Give the log's with --noise-std.")
    return options.scales(text, "--noise-std", fields)


def poses(gp: BaseMap[Any], log: Log) -> tuple[Tensor, Tensor | None]:
    """In space. A log without heights is put halfway up a 3-D map."""
    positions = in_space(log.positions)
    if gp.bounds is not None and gp.bounds.shape[1] > log.positions.shape[1]:
        positions[:, 2] = float(gp.bounds[:, 2].mean())
    return positions, None if log.rotations is None else padded_rotations(log.rotations, 3)


def report(track: Track, surveyed: bool) -> None:
    if surveyed:
        print(f"Position uncertainty: {track.spreads.median():.3g} (median), {track.spreads[-1]:.3g} at the end.")
    else:
        print("With no map, drift is corrected only where the path meets itself, and the error is not known.")
    shares = track.effective_shares
    print(
        f"Effective sample size: {float(shares.median()):.0%} of the particles (median), {shares.min():.0%} at least."
    )
    if lost := int(track.lost.sum()):
        moved = f" A search moved the estimate {counted(track.recoveries, 'time')}." * bool(track.recoveries)
        print(f"In {lost:,} of {counted(len(shares), 'row')} the readings did not fit the map, or it was left.{moved}")
    if lost > len(shares) / 4:
        warnings.warn(
            "The track is in doubt. Check that the log has the map's units and axes, and runs through the surveyed "
            "area. If it does, try a larger --position-std or --noise-std.",
            stacklevel=1,
        )


def figure(gp: Any, log: Log, track: Track) -> Figure:
    """A map is drawn if that is quick, and otherwise the readings along the estimate."""
    magnetic, dims = isinstance(gp, MagneticFieldGP), gp._shape()[0]
    values = log.readings if magnetic else log.readings[:, 0]
    if magnetic and "sensor_bias" in gp.metadata:
        values = values - torch.tensor(gp.metadata["sensor_bias"])
    background = gp if dims == 2 and not isinstance(gp, OnlinePITC) else Samples(track.positions, values)
    label = f"magnitude of {', '.join(log.field_names)}" if magnetic else log.field_names[0]
    return paths_figure(log.positions[:, :dims], {"estimate": track.positions[:, :dims]}, background, label)
