"""Several map files as one map, with the reason and a remedy if they do not fit together."""

from pathlib import Path
from typing import Any

from ..._errors import MapSizeError, warn
from ...io.map_file import load_map
from ...io.surveys.survey import COLUMNS, Columns
from ...models.coordinate_systems import FRAME
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.coupled.noisy_input_map import NoisyInputMap
from ...models.crs_text import UnlikeValuesError
from ...models.gmrf.gmrf import GMRF
from ...models.occupancy.occupancy_gp import OccupancyGP
from ...models.occupancy.occupancy_map import OccupancyMap
from ...models.pitc.online_pitc import OnlinePITC
from ...models.surveys.surveying import anomaly_std
from . import consistency_checks, steps


def merged(maps: list[Path], memory_limit: float, device: str) -> Any:
    gp = load_map(maps[0]).to(steps.usable_device(device))
    gp.memory_limit = memory_limit * 1e9
    for path in maps[1:]:
        other = load_map(path)
        occupancy = isinstance(gp, OccupancyMap)
        if occupancy != isinstance(other, OccupancyMap):
            cells, field = (maps[0], path) if occupancy else (path, maps[0])
            raise ValueError(f"{cells} is an occupancy map and {field} maps a field, so they cannot be merged.")
        remedy = (_check_occupancy if occupancy else _check_fields)(gp, other, maps[0], path)
        faults = [] if occupancy else consistency_checks.between_maps(gp, other, path)
        try:
            gp.merge(other)
        except MapSizeError as error:
            if occupancy:
                raise ValueError(f"{str(error).partition(' Memory follows')[0]} Raise --memory-limit.") from None
            raise ValueError(f"{error} merge takes --memory-limit; other changes need a new `localgrid map`.") from None
        except UnlikeValuesError as error:
            raise ValueError(f"{maps[0]} and {path}: {error} Then build their map again.") from None
        except ValueError as error:
            # That advice is for Python.
            fault = str(error).partition(" Start the second")[0].partition(" Build both")[0]
            raise ValueError(f"{maps[0]} and {path}: {fault} {remedy}") from None
        for fault in faults:
            warn(fault, UserWarning)
    return gp


def _check_fields(gp: Any, other: Any, first: Path, second: Path) -> str:
    """Returns the remedy for whatever else keeps them apart."""
    remedy, renaming = _field_remedy(gp, other, first, second)
    if COLUMNS in gp.metadata and COLUMNS in other.metadata:
        mine, theirs = _described(Columns.of(gp)), _described(Columns.of(other))
        if mine.casefold() != theirs.casefold():
            fault = f"{first} maps {mine}, but {second} maps {theirs}."
            raise ValueError(f"{fault} They can be merged only if those are the same quantities. {renaming} {remedy}")
    kinds: dict[type, str] = {OnlinePITC: "a support set", MagneticFieldGP: "a curl-free kernel"}
    kinds |= {GMRF: "a Matern kernel", NoisyInputMap: "uncertain positions"}
    for kind, feature in kinds.items():
        if isinstance(gp, kind) != isinstance(other, kind):
            has, lacks = (first, second) if isinstance(gp, kind) else (second, first)
            raise ValueError(f"{has} has {feature} and {lacks} does not, so they cannot be merged. {remedy}")
    return remedy


def _field_remedy(gp: Any, other: Any, first: Path, second: Path) -> tuple[str, str]:
    """How to build two maps that fit together, and how to give them the same column names while doing so."""
    if isinstance(gp, OnlinePITC):
        return "Build both in Python, with the same kernel, mean and support set.", "Give their columns the same names."
    naming = "Name the table's own columns with --inputs and --target."
    if not _is_from_slam(other):
        return f"Build the second with: localgrid map --like {first}", naming
    # `map --like` would take a log's drifting odometry for its positions, so a SLAM map has to come from `slam`.
    if not _is_from_slam(gp):
        return f"Build the first with: localgrid map --like {second}", naming
    naming = "Give the columns of both logs the same names."
    if not gp._content or len(lengths := set(gp._content.profile.lengths.tolist())) > 1:
        return "Run both logs through MagneticSLAM in Python, with the same kernel.", naming
    scales = f"--lengthscale {lengths.pop():.9g} --signal-std {anomaly_std(gp):.9g}"
    rerun = f"If both logs' poses are in one frame, run the second again with: localgrid slam LOG -o PATH.tum {scales}"
    return rerun, naming


def _is_from_slam(gp: Any) -> bool:
    return "sensor_bias" in gp.metadata


def _described(columns: Columns) -> str:
    inputs = [name + " (dates)" * (name in columns.dates) for name in columns.inputs]
    return f"{', '.join(columns.targets)} over {', '.join(inputs)}"


def _check_occupancy(gp: Any, other: Any, first: Path, second: Path) -> str:
    """Returns the remedy for whatever else keeps them apart."""
    remedy = f"Add the second one's scans with: localgrid update {first} SCANS"
    own_frame, other_frame = gp.metadata.get(FRAME), other.metadata.get(FRAME)
    if unlike_frames := own_frame and other_frame and own_frame != other_frame:
        remedy = (
            f"Add the second one's bag with `localgrid update {first} BAG --frame {own_frame}` if it has that frame "
            f"too, or with `localgrid update {first} BAG --frame {other_frame}` if the two frames coincide."
        )
    if gp.num_points and other.num_points and (mine := gp._shape()[0]) != (theirs := other._shape()[0]):
        raise ValueError(f"{first} is {mine}-D and {second} is {theirs}-D, so they cannot be merged.")
    if type(gp) is not type(other):
        kinds = f"{first} is an {type(gp).__name__} and {second} an {type(other).__name__}"
        raise ValueError(f"{kinds}, so they cannot be merged. {remedy}")
    if gp.resolution != other.resolution:
        if isinstance(gp, OccupancyGP) and not unlike_frames:  # the only kind that `localgrid occupancy` builds
            remedy = f"Build the second again with --resolution {gp.resolution}."
        raise ValueError(
            f"{first} has a resolution of {gp.resolution} and {second} of {other.resolution}, so they cannot be "
            f"merged. {remedy}"
        )
    return remedy
