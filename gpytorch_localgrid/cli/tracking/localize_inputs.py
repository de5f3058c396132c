"""What `localize` starts from: a log matched to a surveyed map, or an empty map fitted to the log."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._errors import counted
from ...io.bags import is_bag
from ...io.bags.magnetic import COMPONENTS, in_unit_of_map
from ...io.geo.coordinates import Coordinates
from ...io.logs import Log, MissingColumnsError
from ...io.surveys.survey import Columns
from ...io.trajectories import in_space, padded_rotations
from ...models.base_map import BaseMap
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.hyperparameters import noise_variances
from ...models.pitc.online_pitc import OnlinePITC
from ...models.surveys.surveying import shortest_lengths
from ...navigation.surveyed_map import check_map
from ...navigation.unsurveyed import FEWEST_READINGS, online_fields
from ..console import progress
from ..maps import steps
from ..options import parsing
from . import faults, logs


def read(
    log_file: Path, map_file: Path | None, target: str | None, device: str, reader: logs.LogReader | None = None
) -> tuple[BaseMap[Any], Log]:
    """The surveyed map, or an empty one fitted to the log."""
    reader = reader or logs.LogReader()
    if map_file is None:
        place, log = steps.usable_device(device), reader.read(log_file, parsing.names(target, "--target"))
        _describe(log, log_file, magnetic=False)
        log = faults.without_spikes(log)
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


def noise_std(gp: BaseMap[Any], text: str | None, fields: list[str]) -> list[float] | None:
    if text is None and noise_variances(gp.likelihood) is None:
        raise ValueError("The map's measurements each had a noise of their own. Give the log's with --noise-std.")
    return parsing.scales(text, "--noise-std", fields)


def poses(gp: BaseMap[Any], log: Log) -> tuple[Tensor, Tensor | None]:
    """In space. A log without heights is put halfway up a 3-D map."""
    positions = in_space(log.positions)
    if gp.bounds is not None and gp.bounds.shape[1] > log.positions.shape[1]:
        positions[:, 2] = float(gp.bounds[:, 2].mean())
    return positions, None if log.rotations is None else padded_rotations(log.rotations, 3)
