"""Fit the field, filter the log and smooth the path, with a report of each."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch

from ..._errors import counted
from ...io.logs import Log
from ...io.surveys.survey import Columns
from ...navigation.slam.inputs import Recording
from ...navigation.slam.magnetic_slam import MagneticSLAM
from ...navigation.slam.runs import SLAMPath, SLAMRun
from ..console import progress
from . import faults

_MANY_OUTLIERS = 0.2


def estimated(
    log: Log, recording: Recording, scales: Mapping[str, Any], settings: Mapping[str, Any], smooth: bool
) -> dict[str, SLAMPath]:
    """By their names in the picture, the best first."""
    try:
        slam = _fitted(log, recording, scales, settings)
        faults.warn_of_fast_steps(log, slam._constants().lengths.min().item())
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
