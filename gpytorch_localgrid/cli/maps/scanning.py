"""Scans and labelled points into an occupancy map, with its complaints put in terms of the command's options."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._errors import MapSizeError, counted, format_bytes
from ...io.map_file import save
from ...io.scans import Cloud, DepthFrame, RangeScan, Record, open_scans
from ...io.surveys.survey import Survey
from ...models.coordinate_systems import FRAME
from ...models.occupancy.occupancy_map import OccupancyMap
from ...occupancy.sampling import ScanSizeError
from ...occupancy.sensor import SensorModel
from ..console import progress
from ..options.sensors import ReaderOptions
from . import reports, steps


def add_scans(
    gp: OccupancyMap[Any], paths: Sequence[Path], reading: ReaderOptions, sensor: SensorModel, new: bool
) -> None:
    """`new` says that the resolution is still the user's to choose."""
    with progress("Reading"):
        scans = open_scans(paths, options := reading.read())
    if gp._shape()[0] not in (None, scans.dims):
        raise ValueError(
            f"The map is {gp._shape()[0]}-D, and the scans in {paths[0]} are {scans.dims}-D. Give them a map of their "
            "own with: localgrid occupancy"
        )
    if scans.frame and (own := gp.metadata.setdefault(FRAME, scans.frame)) != scans.frame and not options.bag.frame:
        raise ValueError(
            f"The map is in the frame {own}, and the poses in {paths[0]} are in {scans.frame}. Give --frame {own} if "
            f"the bag has that too, or --frame {scans.frame} if the two coincide."
        )
    for note in scans.notes:
        print(note)
    skipped, given, read, empty = gp.num_skipped, set(paths), Counter[Path](), Counter[Path]()
    outside = _outside(gp)
    with progress(f"Adding {counted(len(scans), 'scan')}") as show:
        for done, scan in enumerate(scans, 1):
            source, points = _source(scan, given), gp.num_points + _outside(gp)
            try:
                _add(gp, scan, sensor)
            except MapSizeError as error:
                raise ValueError(f"{scan.where}: {_cause(error)} {_advice(error, scan, new)}") from None
            except ValueError as error:
                raise ValueError(f"{scan.where}: {error}") from None
            read[source] += 1
            empty[source] += gp.num_points + _outside(gp) == points
            show(done, len(scans))
    _check_sources(read, empty, sensor)
    print(f"Read {counted(read.total(), 'scan')} in {scans.dims}-D.")
    if count := gp.num_skipped - skipped:
        print(f"Skipped {counted(count, 'beam')} as invalid{' or too short' * (sensor.min_range > 0)}.")
    if count := _outside(gp) - outside:
        warnings.warn(f"Left out {counted(count, 'point')} of these scans outside the map's bounds.", stacklevel=1)


def add_labels(gp: OccupancyMap[Any], survey: Survey) -> None:
    try:
        with progress(f"Adding {counted(len(survey.x), 'point')}"):
            gp.update(survey.x, survey.y, survey.noise)
    except MapSizeError as error:
        raise ValueError(f"{_cause(error)} Look for stray coordinates, or raise --memory-limit.") from None


def finish(gp: OccupancyMap[Any], path: Path) -> None:
    steps.solve(gp)
    save(gp, path)
    print(f"The map spans {', '.join(reports.extent(gp))}, in cells of {gp.resolution:g}.")
    print(f"Wrote {path}: {counted(gp.num_scans, 'scan')}, {format_bytes(path.stat().st_size)}.")


def _add(gp: OccupancyMap[Any], scan: Record, sensor: SensorModel) -> None:
    if isinstance(scan, RangeScan):
        gp.update_ranges(scan.ranges, scan.angles, scan.pose, sensor_max=scan.reach, sensor=sensor)
    elif isinstance(scan, Cloud):
        gp.update_scan(scan.points, pose=scan.pose, sensor=sensor)
    else:
        gp.update_depth(scan.depth, scan.intrinsics, scan.pose, scale=1, sensor=sensor)


def _outside(gp: OccupancyMap[Any]) -> int:
    """The points that a map with fixed bounds has left out."""
    return getattr(gp, "num_clipped", 0)


def _source(scan: Record, given: set[Path]) -> Path:
    """The file or folder on the command line that it came from."""
    file = Path(re.sub(r", (line \d+|message \d+ of \S+)$", "", scan.where))
    return next((path for path in (file, *file.parents) if path in given), file)


def _check_sources(read: Counter[Path], empty: Counter[Path], sensor: SensorModel) -> None:
    """A log or folder without a beam is an error. One blank scan among others is not, even in a file of its own."""
    for path, count in read.items():
        if empty[path] == count and (count > 1 or empty.total() == read.total()):
            limits = [f"--min-range {sensor.min_range:g}"] * (sensor.min_range > 0)
            limits += ["--clear-range 0"] * (sensor.clear_range == 0)
            remedy = f"Check {' and '.join(limits)}." if limits else "Check the sensor's data, or leave it out."
            raise ValueError(f"{path} has no valid beam in its {counted(count, 'scan')}. {remedy}")
    if empty.total():
        first = next(path for path in empty if empty[path])
        warnings.warn(f"{counted(empty.total(), 'scan')} had no valid beam, the first in {first}.", stacklevel=1)


def _advice(error: MapSizeError, scan: Record, new: bool) -> str:
    units = "--depth-scale" if isinstance(scan, DepthFrame) else "the units"
    remedies = ["a shorter --max-range"] + ["a coarser --resolution"] * new
    remedies += ["a higher --memory-limit"] * (not isinstance(error, ScanSizeError))
    return f"Check {units}, or give {' or '.join(remedies)}."


def _cause(error: MapSizeError) -> str:
    """Without the advice, which is for Python."""
    return str(error).partition(" Nothing was changed.")[0]
