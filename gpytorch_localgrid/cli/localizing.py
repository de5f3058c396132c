"""The steps of `localgrid localize`: matching a log to a map, and reporting on the result."""

import warnings
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._errors import counted
from ..io.bags import is_bag
from ..io.bags.magnetic import COMPONENTS, in_unit_of_map
from ..io.geo.coordinates import Coordinates
from ..io.logs import Log, MissingColumnsError, in_space, padded_rotations
from ..io.survey import Columns
from ..models.base_map import BaseMap
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.hyperparameters import noise_variances
from ..models.pitc.online_pitc import OnlinePITC
from ..models.surveys.surveying import shortest_lengths
from ..navigation.replay import Track, default_position_std, default_rotation_std, jumps
from ..navigation.surveyed import check_map, map_lengthscales
from ..navigation.unsurveyed import FEWEST_READINGS, online_fields
from ..plot.paths import Samples, paths_figure
from . import odometry, options, steps
from .console import progress

_SPIKE = 20  # times the range from the first decile to the ninth
_SPIKE_READINGS = 2  # in a row; more are a peak of the field
_STUCK_READINGS, _STUCK_LENGTHS = 20, 3
_OUTSIDE = 2  # lengthscales


def read(
    log_file: Path, map_file: Path | None, target: str | None, device: str, reader: odometry.LogReader | None = None
) -> tuple[BaseMap[Any], Log]:
    """The surveyed map, or an empty one fitted to the log."""
    reader = reader or odometry.LogReader()
    if map_file is None:
        place, log = steps.usable_device(device), reader.read(log_file, options.names(target, "--target"))
        _describe(log, log_file, magnetic=False)
        log = _without_spikes(log)
        _check_learnable(log)
        with progress("Fitting"):
            return online_fields(log.positions.to(place), log.readings.to(place)), log

    gp: Any = steps.open_map(map_file, device)
    check_map(gp)
    if Coordinates.of(gp).geographic:
        raise ValueError(
            f"{map_file} was made from longitude and latitude, so its axes are not those of any odometry. Map the "
            "survey in metres, in the frame of the log's positions, such as UTM."
        )
    columns = steps.renamed(gp, None, target, None)
    holds = f"{map_file} maps {', '.join(Columns.of(gp).targets)} over {', '.join(columns.inputs)}"
    axes = [name.lower().removeprefix("p") for name in columns.inputs]
    if len(axes) > 3 or (set(axes) <= set("xyz") and axes != list("xyz")[: len(axes)]):
        raise ValueError(f"{holds}, but a log's positions are x, y and z in that order. Map them in that order.")
    vector = is_bag(log_file) and isinstance(gp, MagneticFieldGP) and target is None
    try:
        log = reader.read(log_file, COMPONENTS[: len(columns.targets)] if vector else columns.targets, columns.inputs)
    except MissingColumnsError as error:
        raise ValueError(f"{holds}, but {error} Readings under other names can be given with --target.") from None
    if is_bag(log_file):
        log = in_unit_of_map(log, _strength(gp, log), gp.metadata.get("sensor_bias"))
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


def _strength(gp: Any, log: Log) -> float:
    """The usual size of the map's field."""
    if (earth := getattr(gp, "earth_field", None)) is not None:
        return float(earth.norm())
    low, high = log.positions[:, : gp._shape()[0]].aminmax(dim=0) if gp.bounds is None else gp.bounds
    points = torch.stack([low.lerp(high, share / 10) for share in range(1, 10)]).to(gp._device())
    with torch.no_grad():
        return float(gp(points).mean.reshape(len(points), -1).norm(dim=1).median())


def _is_one_floor(gp: Any) -> bool:
    """Whether a 3-D map is so flat that a log without heights can be placed in it."""
    flat = gp.bounds.shape[1] == 3 and not isinstance(gp, OnlinePITC)
    return flat and float(gp.bounds[1, 2] - gp.bounds[0, 2]) < shortest_lengths(gp)[2] / 2


def _describe(log: Log, path: Path, magnetic: bool) -> None:
    for note in log.notes:
        print(note)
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


def _without_spikes(log: Log) -> Log:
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


def _check_learnable(log: Log) -> None:
    advice = "Name the columns to use with --target, or give a --map."
    for name, column in zip(log.field_names, log.readings.T, strict=True):
        values = column[~column.isnan()]
        if len(values) < FEWEST_READINGS:
            count = counted(len(values), "reading")
            raise ValueError(f"{name} has {count}, and learning a field takes {FEWEST_READINGS}. {advice}")
        if (values == values[0]).all():
            raise ValueError(f"{name} is always {values[0]:g}, so it tells nothing of the position. {advice}")
    if (log.positions == log.positions[0]).all():
        raise ValueError("The odometry never moves, so no field can be learned. Check the position's columns.")


def warn_of_faults(gp: BaseMap[Any], log: Log, search: bool) -> None:
    """Of those that the filter would follow without always noticing."""
    if (leaps := jumps(log.positions)).any():
        row = int(leaps.nonzero()[0])
        warnings.warn(
            f"The odometry jumps {counted(int(leaps.sum()), 'time')}, first by "
            f"{log.positions[row + 1].dist(log.positions[row]):.3g} at t = {log.times[row + 1]:.15g}. That is taken "
            "as motion. If it is a glitch or a restart, remove the row or split the log there.",
            stacklevel=1,
        )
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
    shown = [value * (value > 1e-9 * max(values)) for value in values]  # the rest is rounding
    print(f"Assuming {option} {','.join(f'{value:.3g}' for value in shown)}.")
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
