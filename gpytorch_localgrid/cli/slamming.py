"""The steps of `localgrid slam`: finding the magnetometer in a log, and reporting on the result."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from .._errors import counted
from ..io.logs import Log, padded_rotations, read_log
from ..io.map_file import load
from ..io.survey import Columns
from ..navigation.slam import MagneticSLAM
from ..navigation.slam_inputs import Recording, read_recording
from ..navigation.slam_runs import SLAMPath, SLAMRun
from ..plot.path_field import field_along
from ..plot.paths import paths_figure
from . import options
from .console import progress

# A component's name, in lower case and without separators or a unit in brackets.
_COMPONENT = "(m|b|mag|magn|magnet|magnetometer|magnetic|(magnetic)?field)([xyz])(ut|nt|µt|mt|t|gauss)?"
_MANY_OUTLIERS = 0.2


def map_beside(output: Path, log_file: Path) -> Path:
    """The user did not name it, so it may replace only the map of an earlier run."""
    path = output.with_suffix(".lgm")
    options.check_output(path, [log_file])
    if path.is_file() and "sensor_bias" not in load(path).metadata:
        raise ValueError(f"The map would replace {path}, which localgrid slam did not write. Choose another -o.")
    return path


def read(path: Path, target: str | None) -> Log:
    log = read_log(path, options.names(target, "--target", 3))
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
    missing = int(log.readings.isnan().any(1).sum())
    if missing == len(log.times):
        raise ValueError(f"No row of {path} has all of {', '.join(log.field_names)}.")
    blanks = f", with {counted(missing, 'reading')} missing" if missing else ""
    print(f"Read {counted(len(log.times), 'row')} of {', '.join(log.field_names)}{blanks}.")
    if log.rotations is None:
        warnings.warn(f"{path} has no qw, qx, qy, qz or heading: readings are taken as in world axes.", stacklevel=1)
    return log


def recording(log: Log, device: torch.device) -> Recording:
    rotations = None if log.rotations is None else padded_rotations(log.rotations, 3)
    return read_recording(log.positions, rotations, log.readings, None, device)


def fitted(log: Log, recording: Recording, scales: Mapping[str, Any], settings: Mapping[str, Any]) -> MagneticSLAM:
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


def report(slam: MagneticSLAM, run: SLAMRun) -> None:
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
