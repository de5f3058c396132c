"""The steps of `localgrid slam`: finding the magnetometer in a log, and reporting on the result."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from .._errors import MapSizeError, counted
from ..io.bags import is_bag
from ..io.bags.magnetic import COMPONENTS
from ..io.logs import Log, padded_rotations
from ..io.map_file import load_map
from ..io.survey import Columns
from ..navigation.slam.inputs import Recording, read_recording
from ..navigation.slam.magnetic_slam import MagneticSLAM
from ..navigation.slam.runs import SLAMPath, SLAMRun
from ..plot.path_field import field_along
from ..plot.paths import paths_figure
from . import odometry, options, steps
from .console import progress

# A component's name, in lower case and without separators or a unit in brackets.
_COMPONENT = "(m|b|mag|magn|magnet|magnetometer|magnetic|(magnetic)?field)([xyz])(ut|nt|µt|mt|t|gauss)?"
_MANY_OUTLIERS = 0.2
_JUMP = 10  # times the speed that nine in ten steps stay below
# In a map's metadata: the number of measurements that this command gave it.
_WAYPOINTS = "waypoints"


def map_beside(output: Path, log_file: Path) -> Path:
    """The user did not name it, so it may replace only the map of an earlier run, if nothing was added to that."""
    path = output.with_suffix(".lgm")
    options.check_output(path, [log_file])
    if path.is_file() and not _is_own(path):
        raise ValueError(
            f"The map would replace {path}, which localgrid slam did not write, or which has changed since. Remove "
            "it, or choose another -o."
        )
    return path


def _is_own(path: Path) -> bool:
    try:
        gp = load_map(path)
    except ValueError:
        return False
    return bool(gp.metadata.get(_WAYPOINTS) == gp.num_points)


def write_map(path: SLAMPath, file: Path) -> None:
    try:
        path.map.metadata[_WAYPOINTS] = path.map.num_points
        steps.solve(path.map)
    except MapSizeError:
        raise ValueError(
            "The map would take too much memory, so only the path was written. Check that the lengthscale suits the "
            "positions' unit, or split the log."
        ) from None
    print(f"The map sums the readings up in {counted(path.map.num_points, 'waypoint')}.")
    steps.write(path.map, file)


def read(path: Path, target: str | None, reader: odometry.LogReader) -> Log:
    if is_bag(path):
        options.refuse({"--target": target}, "a table", f"{path} is a bag. Choose its magnetometer with --topic")
    log = reader.read(path, COMPONENTS if is_bag(path) else options.names(target, "--target", 3))
    for note in log.notes:
        print(note)
    if log.positions.shape[1] < 2:
        raise ValueError(f"{path} has positions along a line. SLAM needs px, py and, in 3-D, pz.")
    if target is None:
        matches = [
            re.fullmatch(_COMPONENT, re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower())) for name in log.field_names
        ]
        found = sorted((match[3], column) for column, match in enumerate(matches) if match)
        if [axis for axis, _ in found] != list("xyz"):
            raise ValueError(
                f"Cannot tell the magnetometer's columns in {path}, whose readings are "
                f"{', '.join(log.field_names) or 'none'}. Name its x, y and z with --target."
            )
        columns = [column for _, column in found]
        log = log._replace(
            readings=log.readings[:, columns], field_names=[log.field_names[column] for column in columns]
        )
    rows, names = recording(log, log.readings.device), ", ".join(log.field_names)
    fresh = rows.without_repeats()
    missing, held = int((~rows.present).sum()), int((rows.present & ~fresh.present).sum())
    if missing == len(log.times):
        raise ValueError(f"{path} has no readings: in every row, {names} are all zero or one of them is empty.")
    blanks = f", with {counted(missing, 'reading')} missing" if missing else ""
    print(f"Read {counted(len(log.times), 'row')} of {names}{blanks}.")
    if held:
        print(f"Skipped {counted(held, 'reading')} equal to the one before.")
    if log.rotations is None:
        warnings.warn(f"{path} has no qw, qx, qy, qz or heading: readings are taken as in world axes.", stacklevel=1)
    return log._replace(readings=fresh.readings)


def recording(log: Log, device: torch.device) -> Recording:
    rotations = None if log.rotations is None else padded_rotations(log.rotations, 3)
    return read_recording(log.positions, rotations, log.readings, None, device)


def estimated(
    log: Log, recording: Recording, scales: Mapping[str, Any], settings: Mapping[str, Any], smooth: bool
) -> dict[str, SLAMPath]:
    """By their names in the picture, the best first."""
    try:
        slam = _fitted(log, recording, scales, settings)
        _warn_of_jumps(log, slam._constants().lengths.min().item())
        with progress("Filtering") as show:
            online = slam.run(*recording, progress=show)
        _report(slam, online)
        if not smooth:
            return {"online estimate": online}
        with progress("Smoothing") as show:
            return {"smoothed": online.smooth(show), "online estimate": online}
    except torch.linalg.LinAlgError:
        raise ValueError(
            "The filter's equations became singular. Empty any readings that are far out of range, above all the "
            "first, and check that --noise-std and the other deviations are in the log's units."
        ) from None


def _warn_of_jumps(log: Log, lengthscale: float) -> None:
    """A long step is no jump if it also took long."""
    lengths, durations = log.positions.diff(dim=0).norm(dim=1), log.times.diff()
    if not (lengths > lengthscale).any() or not durations.any():
        return
    speeds = lengths / durations.clamp(min=durations[durations > 0].median())
    moving = speeds[speeds > 0].sort().values
    rows = ((lengths > lengthscale) & (speeds > _JUMP * moving[int(0.9 * (len(moving) - 1))])).nonzero()[:, 0].tolist()
    if rows:
        warnings.warn(
            f"The odometry jumps {counted(len(rows), 'time')}, first by {lengths[rows[0]]:.3g} at t = "
            f"{log.times[rows[0] + 1]:.15g}. That is taken as motion. If it was none, what follows is misplaced: take "
            "the jumps out of the positions, or split the log there.",
            stacklevel=1,
        )


def _fitted(log: Log, recording: Recording, scales: Mapping[str, Any], settings: Mapping[str, Any]) -> MagneticSLAM:
    unturned: dict[str, Any] = (
        {"rotation_std": 0.0, "bias_std": 0.0, "increments": "world"} if log.rotations is None else {}
    )
    with progress("Fitting"):
        slam = MagneticSLAM.from_log(
            recording.positions, recording.rotations, recording.readings, **scales, **settings, **unturned
        )
    quaternion = None if log.rotations is None else ["qw", "qx", "qy", "qz"]
    slam.metadata |= Columns(list("xyz"), log.field_names, quaternion=quaternion).as_metadata()
    constants = slam._constants()
    print(
        f"Field: lengthscale {constants.lengths[0]:.3g}, signal std {constants.anomaly.sqrt():.3g}, "
        f"noise std {constants.noise.sqrt():.3g}."
    )
    return slam


def _report(slam: MagneticSLAM, run: SLAMRun) -> None:
    counts = slam.counts
    print(
        f"Used {counted(counts['used'], 'reading')}, passed over {counts['redundant']:,} close to the last, and "
        f"gated {counted(counts['outlier'], 'outlier')}."
    )
    earth, bias = (
        ", ".join(f"{value:.3g}" for value in part.tolist()) for part in (slam.earth_field, slam.sensor_bias)
    )
    print(f"Earth's field: {earth}. Sensor bias: {bias}.")
    spreads = run.covariances.diagonal(dim1=1, dim2=2)[:, :3].sum(1).sqrt()
    print(f"Position uncertainty: {spreads.median():.3g} (median), {spreads[-1]:.3g} at the end.")
    if counts["outlier"] > _MANY_OUTLIERS * (counts["used"] + counts["outlier"]):
        warnings.warn(
            "So many readings did not fit that the path is in doubt. Check that the magnetometer's axes are those of "
            "the orientation. If they are, try a larger --noise-std, --position-std or --rotation-std.",
            stacklevel=1,
        )


def figure(log: Log, paths: Mapping[str, SLAMPath]) -> Figure:
    """Over the first path's map."""
    estimates = {name: path.positions[:, :2] for name, path in paths.items()}
    best = next(iter(paths.values()))
    background = field_along(best.map, best.positions)
    return paths_figure(log.positions[:, :2], estimates, background, f"magnitude of {', '.join(log.field_names)}")
